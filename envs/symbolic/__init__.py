"""A compiled system as one expression graph, and the ways to read that graph."""
