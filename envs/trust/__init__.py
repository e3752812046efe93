"""Trying a system before a filter rests on it: the search for a fault, and the verdict."""
