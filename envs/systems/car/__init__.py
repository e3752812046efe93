"""A car behind two lead cars on a two-lane road.

The state is (x, y, v, ψ) of lead 1, lead 2 and the ego car; the control is the ego car's
(acceleration, steering angle).
"""

from .system import Car

__all__ = ["Car"]
