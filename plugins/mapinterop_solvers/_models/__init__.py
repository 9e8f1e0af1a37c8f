"""The forms that a model takes inside a solver. docs/architecture.md lists them."""
