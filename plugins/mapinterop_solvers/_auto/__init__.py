"""The default solver, which runs phases of the other solvers' methods around one incumbent.

A phase is a generator that does a little work and yields its time in nanoseconds, by estimate. Shares are settled by
those figures and never by a clock, so a run repeats exactly unless a time limit cuts it.
"""
