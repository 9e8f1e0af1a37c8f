"""The default solver: a scheduler that gives turns to the methods of the other solvers, around one incumbent.

Start with `solver.py`, which has the loop, and `methods/__init__.py`, which has the list that it goes through.

    method.py          what a method is
    schedule.py        rounds, and the budget that a method's record earns it
    context.py         what all methods work on
    structure.py       the recognisers
    reductions.py      the stack of reductions
    dual.py            the messages, and the rule that updates them
    side_threads.py    local search beside the main thread; search_threads.py has it for tables, by searcher.py
    rules.py           the problem as tables and sums, for the methods on rules, and its local search

A method does a little work at a time, and yields how many nanoseconds that took, by estimate. Budgets are settled by
those figures and never by a clock, so a run repeats exactly unless a time limit cuts it short.
"""
