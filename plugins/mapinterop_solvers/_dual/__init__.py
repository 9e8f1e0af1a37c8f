"""Dual block-coordinate ascent: packing, schedules, message kernels, rounding, and the solvers made of them."""
