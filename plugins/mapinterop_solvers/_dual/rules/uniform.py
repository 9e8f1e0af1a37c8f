"""The MPLP++ paper's uniform update: each of a factor's k nodes gets 1/k of the minimum, at every label."""

from __future__ import annotations

from typing import Any

from _mapinterop_runtime.kernels import inline, stored_kernel
from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Settings
from mapinterop_solvers._dual.factor_kernel import FactorWork, update_factors
from mapinterop_solvers._dual.factor_solver import FactorRule, FactorSolver
from mapinterop_solvers._dual.updates import send_together
from mapinterop_solvers._runtime.vectors import Vector


@inline
def _level_share(incoming: Vector, minima: Vector, least: Vector, order: int) -> tuple[Vector, Vector]:
    """Give the message that makes the belief 1/order of the minimum, at every label."""
    return least * (1.0 / order) - incoming, abs(incoming) + abs(least)


@inline
def _update(factor: Any) -> None:
    send_together(factor, _level_share)


@stored_kernel
def _iterate(work: FactorWork) -> None:
    update_factors(work, _update, False)


class SolverWithUniformOption(FactorSolver):
    """A solver with the option `uniform`. That update serves only for comparison, so it is no solver itself."""

    def __init__(
        self, model: FactorGraph, settings: Settings, *, schedule: str | None = None, uniform: bool = False
    ) -> None:
        if uniform not in (True, False):
            raise OptionError(f"uniform must be True or False, not {uniform!r}")
        if uniform:
            self._rule = FactorRule(_iterate, passes_per_edge=2, passes_per_slot=1, on_gpu="UNIFORM")
        super().__init__(model, settings, schedule=schedule)
