"""Local search for binary quadratic models: max-cut, spin glasses and QUBOs."""
