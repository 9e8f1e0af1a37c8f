"""`mapinterop bench`: models times solvers, each run in a process of its own."""
