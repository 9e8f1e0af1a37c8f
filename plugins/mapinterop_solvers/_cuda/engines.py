"""An iteration as a graph of launches. The model goes to the device once; only the bound comes back each time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from mapinterop import OptionError
from mapinterop.plugin import Array
from mapinterop_solvers._cuda.device import Device, Launch
from mapinterop_solvers._cuda.program import RULES, TEAMS, THREADS, TILE_WIDTHS
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packed import LONG_ROW, TABLE, Packed
from mapinterop_solvers._schedules.nodes import SENDS_AHEAD, TILE_FORM, NodeSchedule

_SHARED_BYTES = 48 * 1024  # what any GPU gives a block without being asked for more
_SUMMING_BLOCKS = 64
_WARPS = THREADS // 32
_MANY_MESSAGES = 32


def check_fits_gpu(lowered: LoweredModel) -> None:
    if len(lowered.cliques.at):
        raise OptionError(
            "the GPU takes only factors of one or two variables, and this model has larger ones; use the cpu"
        )
    if (most := (_SHARED_BYTES // 8 - _WARPS) // 4) < lowered.label_counts.max(initial=0):
        raise OptionError(f"the GPU takes at most {most} labels per variable; use the cpu")


class _DeviceEngine(ABC):
    _rereads: ClassVar[bool]  # its tables, within one update

    def __init__(self, p: Packed, others: list[Array]) -> None:
        self._p, self._lanes = p, len(p.lanes)
        arrays = (p.tables, p.messages, p.beliefs, p.unaries, p.unaries, p.nodes)
        self._device = device = Device(p.tables.dtype, sum(array.nbytes for array in (*arrays, *others)))
        self._tables, self._messages, self._beliefs, self._unaries, self._totals, self._nodes = map(
            device.upload, arrays
        )
        self._minima, self._partial, self._bound = (
            device.upload(np.zeros(n)) for n in (len(p.nodes), _SUMMING_BLOCKS, 1)
        )
        self._graphs: dict[Hashable, Any] = {}
        self._mirrored = [(self._messages, p.messages), (self._beliefs, p.beliefs)]
        self._is_fetched = True

    @abstractmethod
    def _variant(self) -> Hashable:
        """Which graph the next iteration needs."""

    @abstractmethod
    def _launches(self) -> Iterator[Launch]: ...

    def run(self) -> float:
        bound = np.empty(1)
        self._device.replay(self._graph())
        self._device.download(self._bound, bound)
        self._is_fetched = False
        return float(bound[0])

    def fetch(self) -> None:
        for on_device, on_host in [] if self._is_fetched else self._mirrored:
            self._device.download(on_device, on_host)
        self._is_fetched = True

    def close(self) -> None:
        self._graphs.clear()

    def _graph(self) -> Any:
        if (variant := self._variant()) not in self._graphs:
            blocks = min(_SUMMING_BLOCKS, len(self._p.nodes) // THREADS + 1)
            sums = [
                Launch("sum_up", blocks, 8 * _WARPS, (len(self._p.nodes) - 1, self._minima, self._partial)),
                Launch("sum_up", 1, 8 * _WARPS, (blocks, self._partial, self._bound)),
            ]
            self._graphs[variant] = self._device.record([*self._launches(), *sums])
        return self._graphs[variant]

    def _by_team(self, keys: Array, rows: Array, columns: Array, forms: Array) -> dict[int, list[Launch]]:
        """For each key, launches that lack only their kernel's name and last arguments: one for each size of team."""
        size, widest = self._p.tables.itemsize, np.maximum(rows, columns)
        teams = np.searchsorted(TILE_WIDTHS, widest)
        order = np.argsort(keys * len(TEAMS) + teams, kind="stable").astype(np.int32)
        chosen, launches = self._device.upload(order), dict[int, list[Launch]]()
        cuts = np.flatnonzero(np.diff((keys * len(TEAMS) + teams)[order], prepend=-1, append=-1)).tolist()
        for first, end in pairwise(cuts):
            some, team = order[first:end], int(teams[order[first]])
            if team < len(TILE_WIDTHS):
                per_block, buffer_size, on_chip, reals = THREADS // TILE_WIDTHS[team], 0, 0, 4 * THREADS
            else:
                per_block, buffer_size = 1, int(widest[some].max())
                strides = np.where(
                    columns[some] < LONG_ROW, columns[some], -(-columns[some] // self._lanes) * self._lanes
                )
                entries, reals = (
                    rows[some].astype(np.int64) * strides * (forms[some] == TABLE),
                    _WARPS + 4 * buffer_size,
                )
                on_chip = int(entries.max(initial=0, where=entries <= _SHARED_BYTES // size - reals)) * self._rereads
            arguments = (chosen[first:end], end - first, buffer_size, on_chip, self._lanes)
            launch = Launch(TEAMS[team], -(-(end - first) // per_block), (reals + on_chip) * size, arguments)
            launches.setdefault(int(keys[order[first]]), []).append(launch)
        return launches


class EdgeEngine(_DeviceEngine):
    """Matching after matching. `temperature[0]` above 0 makes the handshake soft."""

    _rereads = True

    def __init__(self, p: Packed, levels: Array, rule: str, temperature: Array) -> None:
        super().__init__(p, [p.edges])
        self._rule, self._temperature = RULES[rule], temperature
        self._edges, self._heat = self._device.upload(p.edges), self._device.upload(temperature)
        labels = p.nodes["labels"]
        self._matchings = self._by_team(levels, labels[p.edges["v"]], labels[p.edges["u"]], p.edges["form"])
        self._graph()

    def run(self) -> float:
        if self._temperature[0]:
            self._device.fill(self._heat, float(self._temperature[0]))
        return super().run()

    def _variant(self) -> int:
        return RULES["SOFT_HANDSHAKE"] if self._temperature[0] else self._rule

    def _launches(self) -> Iterator[Launch]:
        state = (self._tables, self._messages, self._beliefs, self._totals, self._heat)
        for matching in self._matchings.values():
            for team, blocks, shared_bytes, first in matching:
                arguments = (*first, self._p.slack, self._edges, self._nodes, *state)
                yield Launch(f"update_edges<{team}, {self._variant()}>", blocks, shared_bytes, arguments)
        count = len(self._p.nodes) - 1
        yield Launch(
            "settle_nodes",
            count // _WARPS + 1,
            0,
            (count, self._nodes, self._unaries, self._beliefs, self._totals, self._minima),
        )


class NodeEngine(_DeviceEngine):
    """Wavefront after wavefront, of the visits in the range `active`."""

    _rereads = False

    def __init__(self, p: Packed, plan: NodeSchedule, levels: Array, active: Array) -> None:
        shares = p.shares
        super().__init__(p, [plan.visits, plan.sends, shares])
        visits, sends = plan.visits, plan.sends.copy()
        sends["form"][sends["form"] == TILE_FORM] = TABLE
        counts = visits["end"] - visits["first"]
        receivers = np.repeat(visits["node"], counts)
        self._visits, self._sends, self._receivers, self._shares = map(
            self._device.upload, (visits, sends, receivers, shares)
        )
        self._mirrored.append((self._shares, shares))
        self._active, self._degrees = active, np.diff(p.nodes["links"])[visits["node"]]

        sends = sends[:-SENDS_AHEAD]
        opens = (np.diff(levels[visits["node"]], prepend=-1) != 0) | (np.arange(len(visits)) == plan.turn)
        self._fronts = np.append(np.flatnonzero(opens), len(visits)).tolist()
        keys = 2 * np.repeat(np.cumsum(opens) - 1, counts) + sends["to_v"]
        self._collects = self._by_team(keys, p.nodes["labels"][receivers], sends["senders"], sends["form"])
        self._graph()

    def _variant(self) -> tuple[int, ...]:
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
                for team, blocks, shared_bytes, arguments in self._collects.get(2 * front, []) + self._collects.get(
                    2 * front + 1, []
                ):
                    yield Launch(f"collect<{team}>", blocks, shared_bytes, (*arguments, *reading))
                warps = _WARPS if self._degrees[first:end].mean() >= _MANY_MESSAGES else 1
                arguments = (first, end - first, self._lanes, self._p.slack, *state)
                yield Launch(f"share_out<{warps}>", -(-(end - first) * warps // _WARPS), 8 * THREADS, arguments)
