"""The default solver: a scheduler that gives turns to the methods of the other solvers, around one incumbent.

Start with `solver.py`, which has the loop, and `methods/__init__.py`, which has the list that it goes through.

    method.py          what a method is
    schedule.py        rounds, and the budget that a method's record earns it
    context.py         what all methods work on
    structure.py       the recognisers
    reductions.py      the stack of reductions
    dual.py            the messages, and the rule that updates them
    search_threads.py  local search beside the main thread; searcher.py is one thread's part

A method does a little work at a time, and yields how many nanoseconds that took, by estimate. Budgets are settled by
those figures and never by a clock, so a run repeats exactly unless a time limit cuts it short.
"""
