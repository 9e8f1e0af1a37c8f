"""The small things at the top of OpenGM's interface."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple, Self

import numpy as np

from mapinterop_opengm._api.errors import OpenGMError, missing
from mapinterop_opengm._api.functions import checked_shape
from mapinterop_opengm._api.model import GraphicalModel


@dataclass(frozen=True)
class Configuration:
    """A flag is true if the classes that it guards are here."""

    withAd3: bool = True
    withConicbundle: bool = False
    withCplex: bool = True
    withFastPd: bool = True
    withGurobi: bool = False
    withHdf5: bool = True
    withLibdai: bool = False
    withMaxflow: bool = True
    withMaxflowIbfs: bool = True
    withMrf: bool = False
    withQpbo: bool = True
    withTrws: bool = True
    opengmVersion: str = "2.1.0"
    opengmPythonWrapperVersion: str = "beta-0.9.5"


class Timer:
    def __init__(self, name: str | None = None, verbose: bool = True) -> None:
        self.name, self.verbose = name, verbose

    def __enter__(self) -> Self:
        if self.name and self.verbose:
            print(f"[{self.name}]")
        self._began = perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self.elapsed = perf_counter() - self._began
        if self.verbose:
            print(f"   Elapsed: {self.elapsed}")


class Tribool:
    """True, false, or maybe, which is -1."""

    def __init__(self, value: Any = -1) -> None:
        value = getattr(value, "value", value)
        self.value = -1 if value in (-1, "maybe") else int(bool(value))

    def __bool__(self) -> bool:
        return self.value == 1

    def __eq__(self, other: object) -> bool:
        return (
            other in (-1, 0, 1, "maybe") and self.value == Tribool(other).value
            if not isinstance(other, Tribool)
            else self.value == other.value
        )

    def __hash__(self) -> int:
        return hash(self.value)

    def __str__(self) -> str:
        return ("False", "True", "Maybe")[self.value]


def shapeWalker(shape: Sequence[int]) -> Iterator[list[int]]:
    """Every labeling, with the first index fastest."""
    return (list(labels[::-1]) for labels in itertools.product(*map(range, checked_shape(shape)[::-1])))


class WeightRandomizer(NamedTuple):
    noiseType: str
    noiseParam: float
    seed: int
    ignoreSeed: bool


def weightRandomizer(
    noiseType: str = "normalAdd", noiseParam: float = 1.0, seed: int = 42, ignoreSeed: bool = True
) -> WeightRandomizer:
    if noiseType not in (kinds := ("normalAdd", "uniformAdd", "normalMult", "none")):
        raise OpenGMError(f"noiseType must be one of {', '.join(kinds)}, not {noiseType!r}")
    return WeightRandomizer(noiseType, noiseParam, seed, ignoreSeed)


class _NamesWhatIsMissing(type):
    def __getattr__(cls, name: str) -> Any:
        raise missing(name, f"{cls.__name__} has no attribute {name!r}")


class TestModels(metaclass=_NamesWhatIsMissing):
    """Like OpenGM's, these draw from NumPy's global generator, and seed it with 42 after the unaries."""

    __test__ = False

    @staticmethod
    def chainN(nVar: int, nLabels: int, order: int, nSpecialUnaries: int = 0, beta: float = 1.0) -> GraphicalModel:
        """`nSpecialUnaries` random entries of the unaries are 0."""
        gm, unaries = GraphicalModel([nLabels] * nVar), np.random.rand(nVar, nLabels)
        unaries.flat[np.random.randint(unaries.size, size=nSpecialUnaries)] = 0
        gm.addFactors(gm.addFunctions(unaries), np.arange(nVar))
        np.random.seed(42)
        windows = np.arange(nVar - order + 1)[:, None] + np.arange(order)
        gm.addFactors(gm.addFunctions(beta * np.random.rand(len(windows), *[nLabels] * order)), windows)
        return gm

    @staticmethod
    def chain3(nVar: int, nLabels: int) -> GraphicalModel:
        return TestModels.chainN(nVar, nLabels, 3)

    @staticmethod
    def chain4(nVar: int, nLabels: int) -> GraphicalModel:
        return TestModels.chainN(nVar, nLabels, 4)
