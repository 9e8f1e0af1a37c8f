"""The dual solvers' iterations on an NVIDIA GPU, through CuPy. Packing, schedules and rounding stay the CPU's."""
