"""A fixed-wing aircraft that follows waypoints. State (v, γ, ψ, x, y, z), control (T, n, μ)."""

from .system import FixedWing

__all__ = ["FixedWing"]
