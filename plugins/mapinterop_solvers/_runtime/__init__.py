"""What the solvers' kernels are written with: explicit vectors, tiles, masks, atomics and threads."""
