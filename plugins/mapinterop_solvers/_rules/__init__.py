"""Models with rules, as tables and sums. Every rule states itself in those, so no solver tells the kinds apart.

    sums.py          the sums as kernels take them, and their costs
    model.py         making the form, with what recognition.py, conflicts.py and parity.py find in the tables
    workbench.py     the form with its best labeling, its dual and its search, which all methods share
    dual.py          the ascent, by the updates in messages.py for the tables and in multipliers.py for the sums
    search.py        depth-first search with propagation, for rounding, neighbourhoods and proofs
    annealing.py     moves that mend the sums which they break; searcher.py alternates them with neighbourhoods
    solvers.py       what the solvers of message passing and of local search become on such a model

`_models/rule_widths.py` says which models need this form. The sums' rows are in `_ilp`, and their
clauses in `_clauses`.
"""
