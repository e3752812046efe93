"""Matrix products for small networks, written for the vector registers of this CPU."""
