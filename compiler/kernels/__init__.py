"""Numba: the `kernel` decorator, its cache, and small kernels that all may call."""
