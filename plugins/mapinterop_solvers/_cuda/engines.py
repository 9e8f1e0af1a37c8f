"""An iteration as a graph of launches. The model goes to the device once; only the bound comes back each time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from mapinterop import OptionError
from mapinterop.plugin import Array
from mapinterop_solvers._cuda.device import Device, Launch
from mapinterop_solvers._cuda.groups import SHARED_BYTES, WARPS, Level, grouped
from mapinterop_solvers._cuda.program import GROUP, RULES, THREADS, Variant
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packed import DISTANCE, TABLE, Packed
from mapinterop_solvers._schedules.nodes import NodeSchedule
from mapinterop_solvers._schedules.sends import POTTS_FORM, SENDS_AHEAD, TILE_FORM, TWO_VECTORS_FORM

# The most blocks that add up the nodes' minima, before a last block adds up their sums.
_SUMMING_BLOCKS = 64
# From this mean degree, a whole block visits a node of a wavefront, rather than one warp.
_MANY_MESSAGES = 32


def check_fits_gpu(lowered: LoweredModel) -> None:
    """Raise an `OptionError` if the model has factors or label counts that the GPU's kernels do not take."""
    if len(lowered.cliques.at):
        raise OptionError(
            "the GPU takes only factors of one or two variables, and this model has larger ones; use the cpu"
        )
    if (most := (SHARED_BYTES // 8 - WARPS) // 4) < lowered.label_counts.max(initial=0):
        raise OptionError(f"the GPU takes at most {most} labels per variable; use the cpu")


class _DeviceEngine(ABC):
    """The model's copy on the device, and a recorded CUDA graph for each kind of iteration."""

    def __init__(self, packed: Packed, others: list[Array]) -> None:
        self._packed = packed
        self._lanes = len(packed.lanes)
        arrays = (packed.tables, packed.messages, packed.beliefs, packed.unaries, packed.unaries, packed.nodes)
        self._device = device = Device(sum(array.nbytes for array in (*arrays, *others)))
        self._tables, self._messages, self._beliefs, self._unaries, self._totals, self._nodes = map(
            device.upload, arrays
        )
        self._minima, self._partial, self._bound = (
            device.upload(np.zeros(n)) for n in (len(packed.nodes), _SUMMING_BLOCKS, 1)
        )
        self._graphs: dict[Hashable, Any] = {}
        self._mirrored = [(self._messages, packed.messages), (self._beliefs, packed.beliefs)]
        self._is_fetched = True

    @abstractmethod
    def _kind_of_iteration(self) -> Hashable:
        """Return a key for the graph that the next iteration needs."""

    def _rule_now(self) -> int | None:
        return None

    @abstractmethod
    def _launches(self) -> Iterator[Launch]: ...

    def run(self) -> float:
        """Run one iteration, and return the sum of the nodes' minima."""
        bound = np.empty(1)
        self._device.replay(self._graph())
        self._device.download(self._bound, bound)
        self._is_fetched = False
        return float(bound[0])

    def fetch(self) -> None:
        """Copy messages and beliefs back to the host, if they have changed since the last time."""
        if self._is_fetched:
            return
        for on_device, on_host in self._mirrored:
            self._device.download(on_device, on_host)
        self._is_fetched = True

    def close(self) -> None:
        self._graphs.clear()

    def _graph(self) -> Any:
        """Return the CUDA graph of the next iteration, which is recorded on first use."""
        if (kind := self._kind_of_iteration()) not in self._graphs:
            blocks = min(_SUMMING_BLOCKS, len(self._packed.nodes) // THREADS + 1)
            sums = [
                Launch("sum_up", blocks, 8 * WARPS, (len(self._packed.nodes) - 1, self._minima, self._partial)),
                Launch("sum_up", 1, 8 * WARPS, (blocks, self._partial, self._bound)),
            ]
            variant = Variant(self._packed.tables.dtype, self._grouping.teams, self._rule_now())
            self._graphs[kind] = self._device.record(variant, [*self._launches(), *sums])
        return self._graphs[kind]

    def _group(self, levels: Array, directions: Array | int, widest: Array, entries: Array) -> None:
        self._grouping = grouping = grouped(levels, directions, widest, entries, self._packed.tables.itemsize)
        self._groups = self._device.upload(grouping.groups)
        self._chosen = self._device.upload(grouping.chosen)

    def _launch_for(self, kernel: str, level: Level, *arguments: object) -> Launch:
        first = level.groups.start
        end = level.groups.stop
        groups = self._groups[first * GROUP.itemsize : end * GROUP.itemsize]
        own = (groups, self._chosen, level.buffer_size, level.on_chip, self._lanes)
        return Launch(kernel, end - first, level.shared_bytes, (*own, *arguments))


class EdgeEngine(_DeviceEngine):
    """Updates the edges with one launch for each matching. `temperature[0]` above 0 makes the handshake soft."""

    def __init__(self, packed: Packed, levels: Array, rule: str, temperature: Array) -> None:
        super().__init__(packed, [packed.edges])
        self._rule = RULES[rule]
        self._temperature = temperature
        self._edges = self._device.upload(packed.edges)
        self._device_temperature = self._device.upload(temperature)
        rows, columns = (packed.nodes["labels"][packed.edges[end]].astype(np.int64) for end in "vu")
        strides = np.where(columns < packed.long_row, columns, -(-columns // self._lanes) * self._lanes)
        self._group(levels, 0, np.maximum(rows, columns), rows * strides * (packed.edges["form"] == TABLE))
        self._graph()

    def run(self) -> float:
        if self._temperature[0]:
            self._device.fill(self._device_temperature, float(self._temperature[0]))
        return super().run()

    def _kind_of_iteration(self) -> int:
        return self._rule_now()

    def _rule_now(self) -> int:
        return RULES["SOFT_HANDSHAKE"] if self._temperature[0] else self._rule

    def _launches(self) -> Iterator[Launch]:
        state = (self._tables, self._messages, self._beliefs, self._totals, self._device_temperature)
        for matching in self._grouping.levels.values():
            yield self._launch_for("update_edges", matching, self._packed.slack, self._edges, self._nodes, *state)
        count = len(self._packed.nodes) - 1
        yield Launch(
            "settle_nodes",
            count // WARPS + 1,
            0,
            (count, self._nodes, self._unaries, self._beliefs, self._totals, self._minima),
        )


class NodeEngine(_DeviceEngine):
    """Makes the visits in the range `active`, with two launches for each wavefront of independent nodes."""

    def __init__(self, packed: Packed, plan: NodeSchedule, levels: Array, active: Array) -> None:
        shares = packed.shares
        super().__init__(packed, [plan.visits, plan.sends, shares])
        visits = plan.visits
        sends = plan.sends.copy()
        sends["form"][np.isin(sends["form"], (TILE_FORM, TWO_VECTORS_FORM))] = TABLE
        sends["form"][sends["form"] == POTTS_FORM] = DISTANCE
        counts = visits["end"] - visits["first"]
        receivers = np.repeat(visits["node"], counts)
        self._visits, self._sends, self._receivers, self._shares = map(
            self._device.upload, (visits, sends, receivers, shares)
        )
        self._mirrored.append((self._shares, shares))
        self._active = active
        self._degrees = np.diff(packed.nodes["links"])[visits["node"]]

        sends = sends[:-SENDS_AHEAD]
        opens = (np.diff(levels[visits["node"]], prepend=-1) != 0) | (np.arange(len(visits)) == plan.turn)
        self._fronts = np.append(np.flatnonzero(opens), len(visits)).tolist()
        widest = np.maximum(packed.nodes["labels"][receivers], sends["senders"])
        self._group(np.repeat(np.cumsum(opens) - 1, counts), sends["to_v"], widest, np.zeros_like(widest))
        self._graph()

    def _kind_of_iteration(self) -> tuple[int, ...]:
        return tuple(self._active.tolist())

    def _launches(self) -> Iterator[Launch]:
        reading = (self._sends, self._receivers, self._nodes, self._tables, self._messages, self._shares)
        state = (
            self._visits,
            self._nodes,
            self._unaries,
            self._messages,
            self._beliefs,
            self._shares,
            self._totals,
            self._minima,
        )
        for front, (first, end) in enumerate(pairwise(self._fronts)):
            if self._active[0] <= first < self._active[1]:
                if front in self._grouping.levels:
                    yield self._launch_for("collect", self._grouping.levels[front], *reading)
                warps = WARPS if self._degrees[first:end].mean() >= _MANY_MESSAGES else 1
                arguments = (first, end - first, warps, self._lanes, self._packed.slack, *state)
                yield Launch("share_out", -(-(end - first) * warps // WARPS), 8 * THREADS, arguments)
