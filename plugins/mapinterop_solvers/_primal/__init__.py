"""Labelings: a first one, rounding, arc consistency and the polish; and the base of solvers that keep the best."""
