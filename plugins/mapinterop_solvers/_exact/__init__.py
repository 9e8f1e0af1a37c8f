"""Exact methods on explicit tables: presolve, variable elimination, and branch and bound."""
