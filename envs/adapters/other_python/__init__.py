"""Environments that run in another Python, which needs only their own packages."""
