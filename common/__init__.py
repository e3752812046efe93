"""Plumbing that several of the other packages need."""
