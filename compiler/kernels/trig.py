"""Sine and cosine for the barriers' inner loops."""

import math

import numpy as np

from .jit import kernel

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(1, 9))
"""Up to π/4, the first term that the Taylor series leave out is below float64's rounding."""
_QUARTER = math.floor(math.pi * 2**29) / 2**30
_QUARTER_REST = math.cos(_QUARTER)
"""π/2 in two parts, of which the first is short enough to have exact multiples. The rest is so
small that it equals its sine."""


@kernel
def _series(c: tuple[float, ...], x: float) -> float:
    """Returns Σ cₖxᵏ for eight terms, in pairs that the processor can work on side by side."""
    square = x * x
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * square
    high = (c[4] + c[5] * x) + (c[6] + c[7] * x) * square
    return low + high * (square * square)


@kernel
def sin_cos(angle: float) -> tuple[float, float]:
    """Returns the sine and the cosine, as accurately as libm does up to a million radians.

    Calls to libm would take most of an override's time, and keep the compiler from working on
    several points at once.
    """
    # Take whole quarter turns off the angle, and turn the result by as many at the end.
    quarters = 0.0
    is_large = abs(angle) > math.pi / 4
    if is_large:
        quarters = np.rint(angle * (2 / math.pi))
        angle = angle - quarters * _QUARTER - quarters * _QUARTER_REST
    square = angle * angle
    sine = angle + angle * square * _series(_SINE, square)
    cosine = 1 + square * _series(_COSINE, square)
    if is_large:
        quadrant = quarters - 4 * np.floor(quarters / 4)
        is_odd = abs(quadrant - 2) == 1
        if is_odd:
            sine, cosine = cosine, -sine
        if quadrant >= 2:
            sine, cosine = -sine, -cosine
    return sine, cosine
