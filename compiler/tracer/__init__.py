"""From the source of Python functions to the graph.

The tracer runs a function on nodes in place of numbers. It gives each value the type that Numba
gives it, and lets arrays share their memory as NumPy's do. Where it cannot be sure what the
compiled code does, it refuses the function, and names the file and the line.
"""
