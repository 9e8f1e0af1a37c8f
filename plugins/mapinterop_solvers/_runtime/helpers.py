"""Threads that help a solve.

`ThreadPoolExecutor` cannot serve: it refuses all work once the main thread has ended, although other threads may go on
for hours. numba's threading layers survive neither `fork` nor concurrent callers.
"""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, Generic, Self, TypeVar

Outcome = TypeVar("Outcome")


class Job(Generic[Outcome]):
    """A call that runs in a copy of its maker's context, which carries the deadline."""

    _outcome: Outcome

    def __init__(self, work: Callable[..., Outcome], arguments: tuple[Any, ...]) -> None:
        self._work = work
        self._arguments = arguments
        self._context = contextvars.copy_context()
        self._error: BaseException | None = None
        self._ended = threading.Event()
        self.has_thread = False

    @property
    def has_ended(self) -> bool:
        return self._ended.is_set()

    def run(self) -> None:
        try:
            self._outcome = self._context.run(self._work, *self._arguments)
        except BaseException as error:
            self._error = error
        finally:
            self._ended.set()

    def wait(self) -> None:
        """Return once the call has ended. If no thread could be had for it, it runs now, on this one."""
        if not self.has_thread and not self.has_ended:
            self.run()
        self._ended.wait()

    def result(self) -> Outcome:
        """Wait for the call, and return what it returned or raise what it raised."""
        self.wait()
        if self._error is not None:
            raise self._error
        return self._outcome


class Helpers:
    """Up to `count` threads, which start with the first jobs and last until `close`."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._threads: list[threading.Thread] = []
        self._jobs: SimpleQueue[Job[Any] | None] = SimpleQueue()

    def submit(self, work: Callable[..., Outcome], *arguments: Any) -> Job[Outcome]:
        if len(self._threads) < self._count:
            self._start_thread()
        job = Job(work, arguments)
        if self._threads:
            job.has_thread = True
            self._jobs.put(job)
        return job

    def close(self) -> None:
        """Let the threads finish their jobs, and wait for them to end."""
        for _ in self._threads:
            self._jobs.put(None)
        while self._threads:
            self._threads.pop().join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start_thread(self) -> None:
        # A daemon cannot keep the process alive if its solver is never closed.
        thread = threading.Thread(target=_serve, args=(self._jobs,), name="mapinterop", daemon=True)
        try:
            thread.start()
        except RuntimeError:
            # The process has reached its limit on threads, or this is Python 3.12 and the main thread has ended.
            self._count = len(self._threads)
        else:
            self._threads.append(thread)

    def __del__(self) -> None:
        for _ in self._threads:
            self._jobs.put(None)


def _serve(jobs: SimpleQueue[Job[Any] | None]) -> None:
    while (job := jobs.get()) is not None:
        job.run()
        del job  # An idle thread must not keep the job's arrays alive.
