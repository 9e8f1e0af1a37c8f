"""Graph cuts: max-flow, the roof dual, and the moves that choose between two labelings."""
