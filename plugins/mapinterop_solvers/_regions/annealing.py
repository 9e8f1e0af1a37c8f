"""Annealing some variables of a pairwise model with the rest fixed, by Gibbs sampling on whole vectors of labels."""

from __future__ import annotations

from collections.abc import Generator
from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Bools, Float32s, Float64s, Int64s, Width
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.packed import aligned_zeros
from mapinterop_solvers._runtime.masks import lanes_up_to_zero, lowest_bit
from mapinterop_solvers._runtime.randomness import THRESHOLD_BITS, high_bits, next_random
from mapinterop_solvers._runtime.vectors import Span, lowest, span, span_like, splat

_WIDTH = 16
_LANES = (True,) * _WIDTH
# No temperature lets a variable take a label that is mere padding.
_PADDING = 1e30
_SLICE_NS = 2e6

# Estimates of time.
_NS_PER_CALL = 3e4
_NS_PER_VISIT = 10.0
_NS_PER_SAMPLED_VECTOR = 2.0
_NS_PER_ARC = 4.0
_NS_PER_UPDATED_VECTOR = 4.0

# A table as one of its variables sees it: a padded row of costs for the other, at each of its own labels.
_ARC = np.dtype([("rows", "i8"), ("back", "i8"), ("head", "i8")])
_PROGRESS = np.dtype([("sweeps", "i8"), ("random", "i8"), ("energy", "f8"), ("least", "f8")])


class PairTables(NamedTuple):
    """A pairwise model in float32, with each table stored both ways round. Each starts from 0, and is capped."""

    label_at: Int64s  # padded to whole vectors
    unaries: Float32s
    arc_at: Int64s
    arcs: Annotated[Array, _ARC]  # `back` is where the rows of the reverse arc start
    rows: Float32s


class _Run(NamedTuple):
    region: Int64s
    is_inside: Bools
    inner_at: Int64s  # by place in the region
    inner: Annotated[Array, _ARC]  # the arcs within the region
    costs: Float32s  # of each label, given the other variables' labels
    labeling: Int64s
    best: Int64s  # the best labels of the region after any sweep of the second half
    noise: Float32s  # Gumbel's distribution
    progress: Annotated[Array, _PROGRESS]


def padded_entries(model: TabularModel) -> int:
    """Count the entries of the `PairTables` of a pairwise model."""
    return int(_arc_sizes(model)[1].sum())


def pair_tables(model: TabularModel, unit: float, ceiling: float) -> PairTables:
    """Lay out a model of tables on up to two variables, in this unit. No entry is more than `ceiling` units."""
    slots, sizes = _arc_sizes(model)
    label_at = offsets_of(_padded(model.labels))
    rows_at = np.zeros(len(model.variables), np.int64)
    rows_at[slots] = offsets_of(sizes)[:-1]
    arcs = np.empty(len(slots), _ARC)
    arcs["rows"] = rows_at[slots]
    arcs["back"] = rows_at[_other_slots(model, slots)]
    arcs["head"] = model.variables[_other_slots(model, slots)]
    arc_at = offsets_of(np.bincount(model.variables[slots], minlength=len(model.labels)))
    unaries = aligned_zeros(label_at[-1], np.float32)
    tables = PairTables(label_at, unaries, arc_at, arcs, aligned_zeros(sizes.sum(), np.float32))
    _copy_tables(model, rows_at, unit, ceiling, tables)
    return tables


def _arc_sizes(model: TabularModel) -> tuple[Array, Array]:
    """List the slots of the pairs, by variable, and the entries of each one's arc."""
    slots = model.slots[np.diff(model.scope_at)[model.owners[model.slots]] == 2]
    labels = model.labels[model.variables]
    return slots, labels[slots] * _padded(labels[_other_slots(model, slots)])


def _other_slots(model: TabularModel, slots: Array) -> Array:
    return np.asarray(2 * model.scope_at[model.owners[slots]] + 1 - slots)


def _padded(counts: Array) -> Array:
    return np.asarray(counts + -counts % _WIDTH)


class RegionAnnealer:
    """One thread's memory for annealing."""

    def __init__(self, tables: PairTables, rng: np.random.Generator) -> None:
        self._tables = tables
        self._rng = rng
        self._inner = np.empty(len(tables.arcs), _ARC)
        self._costs = aligned_zeros(len(tables.unaries), np.float32)
        self._noise = rng.gumbel(size=2**THRESHOLD_BITS + np.diff(tables.label_at).max()).astype(np.float32)

    def annealed(self, labeling: Array, region: Array, temperatures: Array) -> Generator[float, None, Array]:
        """Sweep over the region once at each temperature, from this labeling. Returns a good labeling of the run."""
        labeling = labeling.copy()
        is_inside = np.zeros(len(labeling), bool)
        is_inside[region] = True
        run = _Run(
            region=region,
            is_inside=is_inside,
            inner_at=np.zeros(len(region) + 1, np.int64),
            inner=self._inner,
            costs=self._costs,
            labeling=labeling,
            best=labeling[region],
            noise=self._noise,
            progress=np.array([(0, self._rng.integers(2**62), 0.0, inf)], _PROGRESS),
        )
        while run.progress["sweeps"][0] < len(temperatures):
            yield _NS_PER_CALL + _anneal_region(self._tables, run, temperatures, _LANES)
        labeling[region] = run.best
        return labeling


@stored_kernel
def _copy_tables(model: TabularModel, rows_at: Int64s, unit: float, ceiling: float, tables: PairTables) -> None:
    work = 0
    for variable in range(len(model.labels)):
        for at in range(tables.label_at[variable] + model.labels[variable], tables.label_at[variable + 1]):
            tables.unaries[at] = _PADDING
    for slot in range(len(model.variables)):
        factor = model.owners[slot]
        variable = model.variables[slot]
        other_slot = model.scope_at[factor] + model.scope_at[factor + 1] - 1 - slot
        other = model.variables[other_slot]
        columns = 1 if slot == other_slot else model.labels[other]
        table = model.table_at[factor]
        least = inf
        for cell in range(table, table + model.labels[variable] * columns):
            least = minimum(least, model.values[cell])
        for label in range(model.labels[variable]):
            row = rows_at[slot] + label * (tables.label_at[other + 1] - tables.label_at[other])
            for column in range(columns):
                cost = model.values[table + label * model.strides[slot] + column * model.strides[other_slot]]
                cost = minimum((cost - least) / unit, ceiling)
                if slot == other_slot:
                    tables.unaries[tables.label_at[variable] + label] += cost
                else:
                    tables.rows[row + column] = cost
        work = paced(work + 4 * model.labels[variable] * columns)


@stored_kernel
def _anneal_region(
    tables: PairTables, run: _Run, temperatures: Float64s, lanes: Annotated[tuple[bool, ...], Width(_WIDTH)]
) -> float:
    """Go on with the sweeps, for about one slice. Returns the estimated nanoseconds."""
    progress = run.progress[0]
    costs = span(run.costs, 0, lanes)
    rows = span_like(tables.rows, costs)
    # Adding the costs up afresh for each slice keeps the errors of float32 from piling up.
    spent_ns = _add_up_costs(tables, run, costs)
    deadline_ns = _SLICE_NS + 4 * spent_ns
    pace = 0
    while progress.sweeps < len(temperatures) and spent_ns < deadline_ns:
        temperature = temperatures[progress.sweeps]
        progress.sweeps += 1
        for place in range(len(run.region)):
            variable = run.region[place]
            at = tables.label_at[variable]
            count = tables.label_at[variable + 1] - at
            progress.random = next_random(progress.random)
            noise = span_like(run.noise, costs) + high_bits(progress.random, THRESHOLD_BITS)
            old = run.labeling[variable]
            new = _sampled(costs + at, noise, temperature, count)
            spent_ns += _NS_PER_VISIT + _NS_PER_SAMPLED_VECTOR / _WIDTH * count
            if new == old:
                continue
            progress.energy += run.costs[at + new] - run.costs[at + old]
            run.labeling[variable] = new
            for k in range(run.inner_at[place], run.inner_at[place + 1]):
                arc = run.inner[k]
                at = tables.label_at[arc.head]
                count = tables.label_at[arc.head + 1] - at
                for label in range(0, count, _WIDTH):
                    change = rows[arc.rows + new * count + label] - rows[arc.rows + old * count + label]
                    costs[at + label] = costs[at + label] + change
                spent_ns += _NS_PER_ARC + _NS_PER_UPDATED_VECTOR / _WIDTH * count
                pace = paced(pace + count)
        if 2 * progress.sweeps > len(temperatures) and progress.energy < progress.least:
            progress.least = progress.energy
            for place in range(len(run.region)):
                run.best[place] = run.labeling[run.region[place]]
    return spent_ns


@inline
def _add_up_costs(tables: PairTables, run: _Run, costs: Span) -> float:
    """Work out the cost of each label of the region, and list its inner arcs. Returns the estimated nanoseconds."""
    unaries = span_like(tables.unaries, costs)
    rows = span_like(tables.rows, costs)
    inner = 0
    spent_ns = 0.0
    for place in range(len(run.region)):
        variable = run.region[place]
        at = tables.label_at[variable]
        count = tables.label_at[variable + 1] - at
        for label in range(0, count, _WIDTH):
            costs[at + label] = unaries[at + label]
        for k in range(tables.arc_at[variable], tables.arc_at[variable + 1]):
            arc = tables.arcs[k]
            for label in range(0, count, _WIDTH):
                costs[at + label] = costs[at + label] + rows[arc.back + run.labeling[arc.head] * count + label]
            if run.is_inside[arc.head]:
                run.inner[inner].rows = arc.rows
                run.inner[inner].head = arc.head
                inner += 1
            spent_ns += _NS_PER_ARC + _NS_PER_UPDATED_VECTOR / _WIDTH * count
        run.inner_at[place + 1] = inner
    return spent_ns


@inline
def _sampled(costs: Span, noise: Span, temperature: float, count: int) -> int:
    """Draw a label from the Boltzmann distribution, as the cheapest under Gumbel noise."""
    minima = splat(costs, inf)
    for label in range(0, count, _WIDTH):
        minima = minimum(minima, costs[label] - noise[label] * temperature)
    least = lowest(minima)
    for label in range(0, count, _WIDTH):
        found = lanes_up_to_zero(costs[label] - noise[label] * temperature - least)
        if found:
            return label + lowest_bit(found)  # type: ignore[no-any-return]
    return 0
