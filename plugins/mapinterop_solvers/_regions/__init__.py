"""Local search on dense pairwise tables: annealing of regions that follow a tree decomposition."""
