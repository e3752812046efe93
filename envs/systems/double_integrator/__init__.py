"""A point on a line between two walls. State (p, v), control a."""

from .system import DoubleIntegrator

__all__ = ["DoubleIntegrator"]
