"""Belief propagation, on the kernel of the rules that update nodes."""
