"""The one interface between the scheduler and anything that it can spend time on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from math import inf
from typing import ClassVar

from mapinterop_solvers._auto.context import Context
from mapinterop_solvers._auto.schedule import Record, Schedule
from mapinterop_solvers._primal.slices import Work, within


class Method(ABC):
    """A way to raise the bound, lower the energy or shrink the model. It lives for one solve, and works in turns.

    A subclass needs a `name` and `run`, and usually says what `suits` it. It then competes for time: the scheduler
    gives it a turn in each round, whose length goes by what its earlier turns have gained.

    Attributes:
        name: What the log and `Result.statistics` call it.
        needs_tables: It would make tables of a model's rules, and so is left out where those are too wide.
        sets_the_pace: Its time counts towards what the other methods can afford.
        context: The problem, the incumbent and the reductions.
        record: Its turns so far, which the scheduler keeps.
        has_ended: It sets this when it can do no more.
    """

    name: ClassVar[str]
    competes: ClassVar[bool] = True
    has_one_chance: ClassVar[bool] = False
    sets_the_pace: ClassVar[bool] = True
    needs_tables: ClassVar[bool] = True

    def __init__(self, context: Context) -> None:
        self.context = context
        self.record = Record()
        self.has_ended = False

    def suits(self) -> bool:
        """Tell whether it can work on the model as that is now. This is asked often, and must be quick."""
        return True

    def shortest_turn_ns(self) -> float:
        """Estimate the time without which it would get nowhere. It waits until the solve can afford that."""
        return 0.0

    @abstractmethod
    def run(self, budget_ns: float) -> Work:
        """Work for about this long, and yield the estimated nanoseconds of each slice of the work."""

    @property
    def bound(self) -> float:
        """The bound that it has reached by itself. A method without one is judged by the labelings that it finds."""
        return -inf

    def budget_ns(self, schedule: Schedule) -> float:
        """Return the length of the turn that is due to it now, or 0 if none is."""
        return schedule.earned_ns(self)

    def is_outdated(self, schedule: Schedule) -> bool:
        """Tell whether the model has changed so much that a new object of this class should take over."""
        return False

    def close(self) -> None:  # noqa: B027
        """End any threads of its own."""

    def _one_turn_of(self, work: Work, budget_ns: float) -> Work:
        """Yield the work's slices for about this long. If the work ends, so does the method."""
        if (yield from within(work, budget_ns)):
            self.has_ended = True


class RegularMethod(Method):
    """A method that others depend on. Its turns follow a rule of its own, in `budget_ns`, whatever it gains."""

    competes = False

    @abstractmethod
    def budget_ns(self, schedule: Schedule) -> float:
        """Return the length of the turn that is due to it now, or 0 if none is."""


class OpeningMethod(RegularMethod):
    """A method with one chance: if it suits the model when the list first comes to it, it runs to its end."""

    has_one_chance = True

    def budget_ns(self, schedule: Schedule) -> float:
        return inf
