"""Systems whose maths is Numba kernels, and the cache of their machine code."""
