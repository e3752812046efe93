"""Overrides for an environment that has no equations, by looking ahead in a copy of it."""
