"""Reductions that keep an optimum, and the way back from the reduced model."""
