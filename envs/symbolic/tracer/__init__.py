"""From the source of Python functions to the graph."""
