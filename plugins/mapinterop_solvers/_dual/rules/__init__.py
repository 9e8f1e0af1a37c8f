"""A file for each update rule, with its formula and its solver."""
