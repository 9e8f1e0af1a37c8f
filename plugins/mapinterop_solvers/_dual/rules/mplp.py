"""MPLP: each of a factor's k nodes gets 1/k of its min-marginal."""

from __future__ import annotations

from typing import Any

from _mapinterop_runtime.kernels import inline, stored_kernel
from mapinterop_solvers._dual.factor_kernel import FactorWork, update_factors
from mapinterop_solvers._dual.factor_solver import FactorRule
from mapinterop_solvers._dual.rules.uniform import SolverWithUniformOption
from mapinterop_solvers._dual.updates import send_together
from mapinterop_solvers._runtime.vectors import Vector


@inline
def equal_share(incoming: Vector, minima: Vector, least: Vector, order: int) -> tuple[Vector, Vector]:
    """Give the message that makes the belief 1/order of the min-marginal."""
    return (minima - (order - 1.0) * incoming) * (1.0 / order), abs(minima) * (1.0 / order)


@inline
def _update(factor: Any) -> None:
    send_together(factor, equal_share)


@stored_kernel
def _iterate(work: FactorWork) -> None:
    update_factors(work, _update, False)


class MPLP(SolverWithUniformOption):
    """Max-product linear programming (Globerson and Jaakkola, 2007)."""

    _rule = FactorRule(_iterate, passes_per_edge=2, passes_per_slot=1, on_gpu="MPLP")
