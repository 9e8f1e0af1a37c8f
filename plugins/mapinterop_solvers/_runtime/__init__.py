"""Explicit vectors and the thread team: what every kernel is written with."""
