"""Simulated annealing by changes of single labels."""

from __future__ import annotations

import math
from math import inf

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import median
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.tabular import factor_costs
from mapinterop_solvers._moves.chain import RANDOM, STEPS, Chain, label_rises, new_chain, note_if_best, relabel, restart
from mapinterop_solvers._runtime.randomness import next_random, uniform

# The first temperature is so many times the last, unless that is given.
_COOLING_FACTOR = 12.0
# A run ends with so many sweeps at temperature 0.
_QUENCHING_SWEEPS = 3
# A label that is so many temperatures dearer than the present one would almost never be taken, and is not tried.
_REACH_TEMPERATURES = 12.0
# A forbidden entry costs as much as the dearest factor of the first labeling, and so many usual changes.
_CEILING_CHANGES = 30


class Annealer:
    """Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983), a slice at a time.

    Attributes:
        scale: What it typically costs to change one label of a local minimum.
        ceiling: What a forbidden entry counts as.
        start_ns: The estimated time of `begin`.
        last_ns: That of the last `advance`.
    """

    def __init__(self, model: TabularModel, labeling: Array) -> None:
        """`labeling` should be a local minimum: what it costs to leave it sets the scale of temperatures."""
        self._model = model
        self.last_ns = 0.0
        self.start_ns = 2.0 * float(model.labels[model.variables].sum())
        self._chain = new_chain(model)
        least = np.minimum.reduceat(label_rises(model, labeling), model.label_at[:-1])
        costs = factor_costs(model, labeling)
        costs = costs[np.isfinite(costs)]
        fallback = float(np.abs(costs).mean()) if costs.any() else 1.0
        self.scale = median(least[least < inf]) if (least < inf).any() else fallback
        self.ceiling = float(costs.max(initial=0)) + _CEILING_CHANGES * self.scale

    def begin(
        self,
        labeling: Array,
        temperature: float,
        sweeps: int,
        rng: np.random.Generator,
        lingers: bool = False,
        coldest: float | None = None,
    ) -> None:
        """Start a run. If it `lingers`, the temperature falls in a line, and so stays longer near the first."""
        spaced = np.linspace if lingers else np.geomspace
        self._schedule = np.append(
            spaced(temperature, coldest or temperature / _COOLING_FACTOR, sweeps), np.zeros(_QUENCHING_SWEEPS)
        )
        self._restart(labeling, int(rng.integers(2**62)))

    def advance(self, work: float) -> Array | None:
        """Go on for about so many nanoseconds. At the end of the schedule, return the best labeling after any sweep."""
        self.last_ns = work - self._run(float(work))
        return self._chain.best.copy() if self._chain.counters[STEPS] == len(self._schedule) else None

    def _restart(self, labeling: Array, seed: int) -> None:
        restart(self._model, self._chain, labeling, self.ceiling, seed)

    def _run(self, work: float) -> float:
        """Sweep for about so many nanoseconds, and return how many are left."""
        return _anneal(self._model, self._chain, self._schedule, self.ceiling, work)


@stored_kernel
def _anneal(model: TabularModel, chain: Chain, schedule: Float64s, ceiling: float, work: float) -> float:
    """Sweep over the variables at each temperature in turn, while `work` nanoseconds last. Returns those left."""
    random = chain.counters[RANDOM]
    pace = 0
    while chain.counters[STEPS] < len(schedule) and work > 0:
        temperature = schedule[chain.counters[STEPS]]
        for variable in range(len(model.labels)):
            first = model.label_at[variable]
            old = chain.labeling[variable]
            # Metropolis's test for every other label at once; one too dear to pass is not worth a random number.
            new = old
            least = chain.local[first + old]
            reach = least + _REACH_TEMPERATURES * temperature
            for label in range(model.labels[variable]):
                cost = chain.local[first + label]
                if cost <= reach and label != old:
                    random = next_random(random)
                    # The logarithm of u is at least 1 - 1 / u, which settles most tests without it.
                    if (cost - least) * uniform(random) < temperature * (1 - uniform(random)):
                        cost += temperature * math.log(uniform(random))
                        if cost < least:
                            new = label
                            least = cost
            step_work = 20 + 8 * model.labels[variable]
            if new != old:
                step_work += relabel(model, chain, variable, new, ceiling)
            work -= step_work
            pace = paced(pace + step_work)
        chain.counters[STEPS] += 1
        note_if_best(chain)
    chain.counters[RANDOM] = random
    return work
