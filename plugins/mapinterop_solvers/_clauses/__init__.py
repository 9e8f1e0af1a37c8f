"""Search that learns from conflicts: the model as clauses, a SAT solver, and bounds from its unsatisfiable cores."""
