"""OpenGM raises RuntimeError, and scripts catch that."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import mapinterop as mi

_NOT_OFFERED = {
    "learning": ("learning", "LPottsFunction", "LUnaryFunction", "SumOfExpertsFunction"),
    "pictures and tools": ("visualizeGm", "prettyValueTable", "benchmark", "vigra"),
    "sum-product inference": ("integrator", "logsumexp"),
    "the CPLEX or Gurobi model as such": (
        *("addConstraint", "addConstraints", "lpNodeVariableIndex", "lpFactorVariableIndex"),
        *("LpCplex2", "LpGurobi"),
    ),
    "what is broken or empty in OpenGM": (
        *("differenceFunctions", "randomFunctions", "sparseFunction", "sparseFunctions", "secondOrderGrid"),
        *("relabeledPottsFunctions", "relabeledDifferenceFunctions", "RandomFusion"),
    ),
    "OpenGM's private names": ("_to_native_converter",),
}


class OpenGMError(RuntimeError, mi.MapinteropError):
    pass


class Refusal(OpenGMError, mi.OptionError):
    """A solver cannot take this model."""


class ParameterError(Refusal, TypeError):
    pass


class NotOffered(AttributeError, NotImplementedError):
    """`hasattr` is False for such a name."""


def why_not_offered(name: str) -> str | None:
    area = "libDAI's solvers" if name.endswith("LibDai") else None
    area = next((area for area, names in _NOT_OFFERED.items() if name in names), area)
    return area and f"{name} is not offered: mapinterop_opengm leaves out {area}"


def missing(name: str, otherwise: str) -> AttributeError:
    reason = why_not_offered(name)
    return NotOffered(reason) if reason else AttributeError(otherwise)


@contextmanager
def as_opengm_errors(owner: str = "") -> Iterator[None]:
    try:
        yield
    except OpenGMError:
        raise
    except mi.MapinteropError as error:
        kind = Refusal if isinstance(error, mi.OptionError) else OpenGMError
        raise kind(f"{owner}: {error}" if owner else str(error)) from None
