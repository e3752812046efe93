"""Adam (Kingma and Ba, 2015) as a kernel, for steps too small to be worth a call to torch."""

import numpy as np

from ...compiler.kernels.jit import subroutine
from ...envs.system import Array

_f32 = np.float32
_MEAN, _SQUARE, _STEPS = range(3)


def new_moments(size: int) -> Array:
    """Returns Adam's state for `size` weights: a row for each moment, and one for the steps."""
    return np.zeros((3, size), _f32)


@subroutine
def adam_step(weights: Array, gradient: Array, moments: Array, rate: float) -> None:
    """Takes one step against the gradient in place, with β = (0.9, 0.999) and ε = 1e-8."""
    mean = moments[_MEAN]
    square = moments[_SQUARE]
    # In float32 the count stops at 2²⁴, long after the corrections below have reached 1.
    moments[_STEPS, 0] += 1
    steps = float(moments[_STEPS, 0])
    # Both moments start at 0, and are corrected for that bias.
    step_size = _f32(rate / (1 - 0.9**steps))
    correction = _f32(1 / np.sqrt(1 - 0.999**steps))
    for index in range(len(weights)):
        mean[index] += _f32(0.1) * (gradient[index] - mean[index])
        square[index] += _f32(0.001) * (gradient[index] * gradient[index] - square[index])
        denominator = np.sqrt(square[index]) * correction + _f32(1e-8)
        weights[index] -= step_size * mean[index] / denominator
