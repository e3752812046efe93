"""Small tanh networks as Numba kernels, and the torch modules around them."""
