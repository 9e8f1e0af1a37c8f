"""Explicit vectors and threads for numba: what every kernel is written with."""
