"""Ways to get from a labeling to another that may be better. `auto` shares its search time among those in MOVES."""

from mapinterop_solvers._moves.annealing import Annealing
from mapinterop_solvers._moves.move import Move
from mapinterop_solvers._moves.noisy_resolving import NoisyResolving

MOVES: list[type[Move]] = [
    Annealing,
    NoisyResolving,
]
