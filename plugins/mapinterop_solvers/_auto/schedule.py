"""Who gets how much time. The solve goes in rounds of doubling length, and a method's gains set its part of each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING, TypeVar

from mapinterop_solvers._auto.context import Context
from mapinterop_solvers._auto.methods import METHODS, method_class

if TYPE_CHECKING:
    from mapinterop_solvers._auto.method import Method

SomeMethod = TypeVar("SomeMethod", bound="Method")

# Most small models are proved within the first round, so a longer one would only delay them.
FIRST_ROUND_NS = 2e7
# Rounds stop doubling here, so that even in a solve of hours each method has a turn every few minutes.
LONGEST_ROUND_NS = 3e10
# Without a time limit, the solve ends after a round of at least this length that has brought nothing.
PATIENCE_NS = 3e8
# A round, or a window of iterations, has as good as stalled if it closes less than this share of the gap.
SLOW_PROGRESS = 0.02

# The usual turn of a competing method, in rounds. These methods are what closes the gap of a hard model.
_ROUNDS_PER_TURN = 2.0
# A competing method waits until its shortest useful turn is at most this share of all the time spent so far.
_AFFORDABLE_SHARE = 0.5
# A first turn lasts at least so many shortest useful turns, so that the method's record means something.
_FIRST_TURN_FACTOR = 3
# A method that has lately closed this share of its own gap is on its way to a proof, and no reduction holds it up.
FAST_PROGRESS = 0.25
# A turn that closes this share of the method's own gap earns another at once.
_GOOD_PROGRESS = 0.125
# A method is gaining if the second half of its time has closed this share of its own gap.
GAINING_PROGRESS = 0.05
# The leader's turns are so many times as long as usual, and the others' as many times as short.
LEADER_FACTOR = 3.0
# The weight of a method halves with each turn that gains nothing, down to this. It may still break through later.
_LEAST_WEIGHT = 0.125


@dataclass
class Record:
    """A method's turns so far.

    Attributes:
        round: The number of the round in which it last had a turn.
        turn_ns: The budget that it earned for that round.
        weight: The share of a usual turn that it gets.
        history: After each turn, the time that it has had and what it has gained, both in all. A gain is a rise of
            its own bound; or for a method without one, a fall of the energy.
    """

    round: int = -1
    turn_ns: float = 0.0
    weight: float = 1.0
    history: list[tuple[float, float]] = field(default_factory=lambda: [(0.0, 0.0)])

    @property
    def turns(self) -> int:
        return len(self.history) - 1

    @property
    def last_gain(self) -> float:
        return self.history[-1][1] - self.history[-2][1] if self.turns else 0.0

    @property
    def recent_gain(self) -> float:
        """The gain over the second half of its time. A bound can rest for a short turn, and then climb again."""
        total_ns, total_gain = self.history[-1]
        return total_gain - next(gain for time_ns, gain in reversed(self.history) if time_ns <= total_ns / 2)


@dataclass
class Turn:
    """A turn under way, with the energy and the method's own bound from before it."""

    method: Method
    work: Iterator[float]
    energy_before: float
    bound_before: float
    spent_ns: float = 0.0


class Schedule:
    """The state of the rounds, and the choice of the next turn.

    Attributes:
        round: The number of the present round, from 0.
        round_ns: Its length, which is the unit of most budgets.
        bound_before_round: The incumbent's bound when it began.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._methods: list[Method] = []
        self._spent_ns = 0.0  # before this round, and in it by regular methods
        self._regular_ns = 0.0  # in this round
        self._competing_ns = 0.0  # in this round
        self._energy_before_round = inf
        self.bound_before_round = -inf
        self.round = 0
        self.round_ns = FIRST_ROUND_NS

    def next_turn(self) -> Turn | None:
        """Begin a turn of the first method in the list that is due. If none is, the round is over."""
        for index, path in enumerate(METHODS):
            # A method is imported only when the list is first read as far as that, since the first few settle most
            # small models.
            if index == len(self._methods):
                self._methods.append(method_class(path)(self._context))
            elif self._methods[index].is_outdated(self):
                self._methods[index] = type(self._methods[index])(self._context)
            method = self._methods[index]
            if method.has_ended or (method.needs_tables and self._context.structure.needs_sums):
                continue
            method.has_ended = method.has_one_chance
            budget_ns = method.budget_ns(self) if method.suits() else 0.0
            if budget_ns > 0:
                return Turn(method, method.run(budget_ns), self._context.incumbent.energy, method.bound)
        return None

    def end_turn(self, turn: Turn) -> None:
        """Add a finished turn to its method's record, and adjust the method's weight."""
        method = turn.method
        record = method.record
        floor = self._context.problem.scale.floor
        if method.bound > -inf:
            gain = max(method.bound, floor) - max(turn.bound_before, floor)
        else:
            gain = turn.energy_before - self._context.incumbent.energy
        total_ns, total_gain = record.history[-1]
        record.history.append((total_ns + turn.spent_ns, total_gain + (gain if 0 < gain < inf else 0.0)))
        record.round = self.round

        if method.competes:
            self._competing_ns += turn.spent_ns
        elif method.sets_the_pace:
            self._regular_ns += turn.spent_ns
            self._spent_ns += turn.spent_ns
        # One turn, or a gap that is still infinite, says too little to hold against a method.
        if self.is_gaining(method) or self._context.incumbent.energy == inf or record.turns == 1:
            record.weight = 1.0
        else:
            record.weight = max(_LEAST_WEIGHT, record.weight / 2)

    def end_round(self) -> None:
        """Begin a round of twice the length; or end the solve, if it has stalled."""
        context = self._context
        if has_stalled(context, self.round_ns, self._energy_before_round, self.bound_before_round):
            context.is_finished = True
        self.round += 1
        self.round_ns = min(2 * self.round_ns, LONGEST_ROUND_NS)
        self._spent_ns += self._competing_ns
        self._regular_ns = 0.0
        self._competing_ns = 0.0
        self._energy_before_round = context.incumbent.energy
        self.bound_before_round = context.incumbent.bound

    def earned_ns(self, method: Method) -> float:
        """Work out the turn that a competing method's record earns it now. It is 0 if the method has to wait."""
        record = method.record
        if self.has_had_turn(method):
            is_closing_fast = self._share_of_own_gap(method, record.last_gain) >= _GOOD_PROGRESS
            return record.turn_ns if is_closing_fast else 0.0

        record.turn_ns = self.usual_turn_ns * record.weight
        if record.turns == 0:
            if method.shortest_turn_ns() > self.affordable_ns:
                return 0.0
            return max(record.turn_ns, _FIRST_TURN_FACTOR * method.shortest_turn_ns())
        leader = self.leader
        if leader is method:
            record.turn_ns = self.usual_turn_ns * LEADER_FACTOR
        elif leader is not None:
            record.turn_ns /= LEADER_FACTOR
        return record.turn_ns

    @property
    def elapsed_ns(self) -> float:
        """The time of all turns that have ended, of the methods that set the pace."""
        return self._spent_ns + self._competing_ns

    @property
    def usual_turn_ns(self) -> float:
        """The turn of a competing method with no record for or against it."""
        turn_ns = _ROUNDS_PER_TURN * self.round_ns
        if self.regular_method_leads:
            return turn_ns
        # On a large model the regular methods overrun their budgets. The others would starve without a part of that.
        return max(turn_ns, _AFFORDABLE_SHARE * self._regular_ns)

    @property
    def affordable_ns(self) -> float:
        """The longest time that a method may now need before it shows anything."""
        return max(self.usual_turn_ns, _AFFORDABLE_SHARE * self._spent_ns)

    @property
    def leader(self) -> Method | None:
        """The competing method that holds the best bound, and is still closing its gap."""
        for method in self._methods:
            if method.competes and method.bound >= self._context.incumbent.bound and self.is_gaining(method):
                return method
        return None

    @property
    def regular_method_leads(self) -> bool:
        """Whether a regular method with a bound of its own, such as branch and bound, holds the best one."""
        return any(not method.competes and method.bound >= self._context.incumbent.bound for method in self._methods)

    def has_had_turn(self, method: Method) -> bool:
        """Tell whether the method has run in this round."""
        return method.record.round == self.round

    def is_gaining(self, method: Method) -> bool:
        return not method.has_ended and self.recent_progress(method) >= GAINING_PROGRESS

    def recent_progress(self, method: Method) -> float:
        """Work out the share of its own gap that the method has closed in the second half of its time."""
        return self._share_of_own_gap(method, method.record.recent_gain)

    def methods(self, kind: type[SomeMethod]) -> list[SomeMethod]:
        """List the methods of this class that the scheduler has come to so far."""
        return [method for method in self._methods if isinstance(method, kind)]

    def close(self) -> None:
        for method in self._methods:
            method.close()

    def _share_of_own_gap(self, method: Method, gain: float) -> float:
        if gain <= 0:
            return 0.0
        incumbent = self._context.incumbent
        gap = incumbent.energy - method.bound if method.bound > -inf else incumbent.gap
        return gain / (gain + max(0.0, gap))


def has_stalled(context: Context, round_ns: float, energy_before: float, bound_before: float) -> bool:
    """Tell whether a solve without a time limit should end, since a long round has brought nothing."""
    settings = context.settings
    incumbent = context.incumbent
    if settings.time_limit < inf or settings.tolerance == 0 or context.until_proved or round_ns < PATIENCE_NS:
        return False
    if incumbent.energy == inf:
        return True
    has_better_labeling = incumbent.energy < energy_before - 1e-9 * incumbent.size_of(incumbent.energy)
    least_rise = max(settings.tolerance * incumbent.size_of(incumbent.bound), SLOW_PROGRESS * incumbent.gap)
    return not (has_better_labeling or incumbent.bound > bound_before + least_rise)
