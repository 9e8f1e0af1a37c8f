"""The default solver, which runs the others' parts side by side.

Each part is a generator that does a little work and yields its rough time in nanoseconds. Shares are settled by those
figures and never by a clock, so a run repeats exactly unless a time limit cuts it.
"""
