"""Sine and cosine for the barriers' inner loops."""

import math

from .jit import kernel

_SMALL = 0.6
"""Up to here, the first term that the series leave out is below float64's rounding."""
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8))


@kernel
def _series(c: tuple[float, ...], x: float) -> float:
    """Σ cₖxᵏ for eight terms, in pairs that the processor can work on side by side."""
    square = x * x
    low = c[1] * x + (c[2] + c[3] * x) * square
    high = (c[4] + c[5] * x) + (c[6] + c[7] * x) * square
    return c[0] + (low + high * (square * square))


@kernel
def sin_cos(angle: float) -> tuple[float, float]:
    """As accurate as libm's, whose calls would take most of an override's time. Headings, pitch
    and steering are nearly always small enough for the Taylor series."""
    if not abs(angle) <= _SMALL:
        return math.sin(angle), math.cos(angle)
    return angle * _series(_SINE, angle * angle), _series(_COSINE, angle * angle)
