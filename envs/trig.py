"""Sine and cosine for the barriers' inner loops."""

import math

from .jit import kernel

_SMALL = 0.6
"""Up to here, the first term that the series leave out is below float64's rounding."""
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))


@kernel
def sin_cos(angle: float) -> tuple[float, float]:
    """As accurate as libm's, whose calls would take most of an override's time. Headings, pitch
    and steering are nearly always small enough for the Taylor series."""
    if not abs(angle) <= _SMALL:
        return math.sin(angle), math.cos(angle)
    square, sine, cosine = angle * angle, _SINE[0], _COSINE[0]
    for term in range(1, len(_SINE)):
        sine, cosine = sine * square + _SINE[term], cosine * square + _COSINE[term]
    return angle * sine, cosine
