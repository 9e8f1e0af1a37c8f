"""Ways to get from a labeling to another that may be better. `auto` shares its search time among those in MOVES."""

import pkgutil

from mapinterop_solvers._moves.move import Move

_NAMES = [
    "annealing:Annealing",
    "flips:PairFlips",
    "kicks:Kicks",
    "noisy_resolving:NoisyResolving",
]

MOVES: list[type[Move]] = [pkgutil.resolve_name(f"{__name__}.{name}") for name in _NAMES]
