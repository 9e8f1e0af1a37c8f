"""What ends a solve from outside: Ctrl-C, and the end of the program."""

from __future__ import annotations

import atexit
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from _mapinterop_runtime.stopping import Deadline

_EXIT_PATIENCE_SECONDS = 10.0  # for all solves together; each needs only to reach its next checkpoint
_EXIT_POLL_SECONDS = 0.005

_solves_in_daemons: dict[Deadline, threading.Thread] = {}
_is_exiting = threading.Event()


@contextmanager
def deferred_ctrl_c(deadline: Deadline) -> Iterator[None]:
    """Let the first Ctrl-C end the time, so that it cannot land halfway through an update. A second one raises.

    A handler that the program has installed itself is left in charge.
    """
    earlier = signal.getsignal(signal.SIGINT)
    is_main_thread = threading.current_thread() is threading.main_thread()
    is_stock = earlier is signal.default_int_handler or _belongs_to_asyncio(earlier)
    if not is_main_thread or not is_stock or deadline.is_interrupted:
        yield
        return

    def note(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        deadline.interrupt()

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)


def _belongs_to_asyncio(handler: object) -> bool:
    """Recognise asyncio's handlers. They only leave word for the event loop, which cannot run while we do."""
    function = getattr(handler, "func", handler)
    return str(getattr(function, "__module__", "")).startswith("asyncio.")


@contextmanager
def stopped_at_exit(deadline: Deadline) -> Iterator[None]:
    """Have a solve in a daemon thread end before the interpreter does.

    Python kills such a thread when it next asks for the GIL. Inside a C++ library such as HiGHS, that aborts the
    process.
    """
    thread = threading.current_thread()
    if not thread.daemon:
        yield
        return
    _solves_in_daemons[deadline] = thread
    try:
        if _is_exiting.is_set():
            deadline.abandon()
        yield
    finally:
        del _solves_in_daemons[deadline]


@atexit.register
def _stop_solves_in_daemons() -> None:
    _is_exiting.set()
    given_up = time.monotonic() + _EXIT_PATIENCE_SECONDS
    solves = _solves_in_daemons.copy()
    for deadline in solves:
        deadline.abandon()
    for deadline, thread in solves.items():
        # After a fork, the list names threads that only the parent has.
        while deadline in _solves_in_daemons and thread.is_alive() and time.monotonic() < given_up:
            time.sleep(_EXIT_POLL_SECONDS)
