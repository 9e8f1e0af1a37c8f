"""Exact methods on the tabular model: dead ends, variable elimination, and branch and bound."""
