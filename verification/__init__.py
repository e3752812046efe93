"""Falsifying and proving a barrier, and the verdict on whether a filter may rest on it."""
