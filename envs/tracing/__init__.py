"""A compiled system as an expression graph, which is checked against the code that runs."""
