"""OpenGM's algorithms as runs of our solvers, with OpenGM's steps and stopping rules."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import mapinterop as mi
from mapinterop.plugin import Array
from mapinterop_opengm._protocol import Protocol

_CLOSED_GAP = 1e-10  # OpenGM goes on until value and bound agree in all the digits that it prints, and more
_LABELINGS_AT_ONCE = 2**14


class Answer(NamedTuple):
    labeling: Array
    value: float
    bound: float


@dataclass
class Run:
    """A registered solver, and the rules that stop it. `options` go to `mapinterop.solve`."""

    solver: str
    options: dict[str, Any] = field(default_factory=dict)
    least_gain: float = -math.inf  # of the bound, per step
    least_relative_gain: float = -math.inf
    patience: int = 0  # steps before those two apply
    gap: float = -math.inf
    relative_gap: float = -math.inf

    def __call__(self, model: mi.FactorGraph, protocol: Protocol, start: Array | None) -> Answer:
        last_bound = -math.inf

        def callback(now: mi.Progress) -> bool:
            nonlocal last_bound
            gain, last_bound = now.bound - last_bound, now.bound
            if now.iteration == 1:
                protocol.begin_clock(now.seconds)
            slow = now.iteration > self.patience and gain < max(
                self.least_gain, self.least_relative_gain * abs(now.bound)
            )
            closed = now.gap <= self.gap or now.gap <= self.relative_gap * max(abs(now.bound), 1e-300)
            return protocol.step(now.energy, now.bound, now.labeling) or slow or closed

        protocol.begin(math.inf if start is None else model.energy(start), _zeros(model) if start is None else start)
        options = dict(self.options)
        if mi.solvers[self.solver].judges_progress and protocol.timeout < math.inf:
            options["time_limit"] = protocol.timeout  # such solvers plan by it
        result = mi.solve(model, self.solver, start=start, callback=callback, **options)
        protocol.end(result.energy, result.bound, result.labeling)
        return Answer(result.labeling, result.energy, result.bound)


Algorithm = Callable[[mi.FactorGraph, Protocol, Array | None], Answer]


def message_passing(solver: str, steps: int, **options: Any) -> Run:
    """A run that only OpenGM's own rules stop."""
    return Run(solver, {"max_iterations": steps, "tolerance": 0, "target_gap": _CLOSED_GAP, **options})


def _zeros(model: mi.FactorGraph) -> Array:
    return np.zeros(model.num_variables, np.int64)


def icm(model: mi.FactorGraph, protocol: Protocol, start: Array | None) -> Answer:
    """Each improving change of one label is a step. If nobody looks at the steps, the compiled solver makes them."""
    labeling = _zeros(model) if start is None else np.array(start, np.int64)
    protocol.begin(model.energy(labeling), labeling)
    if protocol.period:
        _icm_steps(model, protocol, labeling)
    else:
        labeling = mi.solve(model, "icm", start=labeling).labeling
    answer = Answer(labeling, model.energy(labeling), -math.inf)
    protocol.end(answer.value, answer.bound, labeling)
    return answer


def _icm_steps(model: mi.FactorGraph, protocol: Protocol, labeling: Array) -> None:
    arrays, value = model.arrays, model.energy(labeling)
    by_variable = np.argsort(arrays.variables, kind="stable")
    owners = np.repeat(np.arange(model.num_factors), np.diff(arrays.scope_at))[by_variable]
    starts = np.searchsorted(arrays.variables[by_variable], np.arange(model.num_variables + 1))
    pending = np.ones(model.num_variables, bool)
    while pending.any():
        for variable in filter(pending.__getitem__, range(model.num_variables)):
            count = model.label_counts[variable]
            groups, costs = list(arrays.by_order(owners[starts[variable] : starts[variable + 1]])), np.zeros(count)
            for kind, factors, scopes in groups:
                each = np.tile(scopes, (count, 1))
                labels = np.where(each == variable, np.repeat(np.arange(count), len(scopes))[:, None], labeling[each])
                costs += arrays.costs(kind, np.tile(factors, count), each, labels).reshape(count, -1).sum(axis=1)
            for label, cost in enumerate(costs.tolist()):
                if cost < (old := float(costs[labeling[variable]])):
                    labeling[variable] = label
                    value = value - old + cost if old < math.inf else model.energy(labeling)
                    for _, _, scopes in groups:
                        pending[scopes] = True
                    if protocol.step(value, -math.inf, labeling):
                        return
            pending[variable] = False


def brute_force(model: mi.FactorGraph, protocol: Protocol, start: Array | None) -> Answer:
    """Each labeling is a step, with the first variable running fastest."""
    arrays, total = model.arrays, math.prod(model.label_counts.tolist())
    if total >= 2**62:
        raise mi.OptionError("the model has too many labelings to try them all; use AUTO or EXACT")
    strides = np.cumprod([1, *model.label_counts])[:-1]
    best, value, stopped = _zeros(model), model.energy(_zeros(model)), False
    protocol.begin(value, best)
    for first in range(0, total, _LABELINGS_AT_ONCE):
        labelings = np.arange(first, min(total, first + _LABELINGS_AT_ONCE))[:, None] // strides % model.label_counts
        energies = np.zeros(len(labelings))
        for kind, factors, scopes in arrays.by_order():
            for factor, scope in zip(factors, scopes, strict=True):
                each = np.broadcast_to(scope, (len(labelings), len(scope)))
                energies += arrays.costs(kind, np.full(len(labelings), factor), each, labelings[:, scope])
        for row in range(len(energies)) if protocol.period else [int(np.argmin(energies))]:
            if energies[row] < value:
                best, value = labelings[row], float(energies[row])
            if stopped := protocol.step(value, -math.inf, best):
                break
        if stopped:
            break
    protocol.end(value, -math.inf, best)
    return Answer(best, value, -math.inf)
