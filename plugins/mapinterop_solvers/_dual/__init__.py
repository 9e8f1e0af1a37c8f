"""Dual block-coordinate ascent: the loop, the engines that run an iteration, and warm starts."""
