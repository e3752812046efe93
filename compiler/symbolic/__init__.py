"""An expression graph, and the ways to read it: as floats, exactly, as SMT, as C and more."""
