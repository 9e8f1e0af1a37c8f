"""Variable elimination: its form of a model, its orders, and its kernels. This package is private to mapinterop.

The core sums variables out with it, for marginal MAP. The solvers use it for presolve, exact re-solving and proofs.
"""
