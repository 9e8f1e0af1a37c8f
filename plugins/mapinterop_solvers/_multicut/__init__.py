"""Multicuts: Potts models without unaries, in which only the partition of the variables matters."""
