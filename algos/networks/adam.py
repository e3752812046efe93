"""Adam (Kingma and Ba, 2015) as a kernel, for steps too small to be worth a call to torch."""

import numpy as np

from ...compiler.kernels.jit import subroutine
from ...envs.system import Array

_f32 = np.float32
_MEAN, _SQUARE, _STEPS = range(3)


def new_moments(size: int) -> Array:
    return np.zeros((3, size), _f32)


@subroutine
def adam_step(weights: Array, gradient: Array, moments: Array, rate: float) -> None:
    """Descend, with torch's defaults. The count of steps stops at 2²⁴, long after it matters."""
    mean, square = moments[_MEAN], moments[_SQUARE]
    moments[_STEPS, 0] += 1
    steps = float(moments[_STEPS, 0])
    step = _f32(rate / (1 - 0.9**steps))
    unbias = _f32(1 / np.sqrt(1 - 0.999**steps))
    for index in range(len(weights)):
        mean[index] += _f32(0.1) * (gradient[index] - mean[index])
        square[index] += _f32(0.001) * (gradient[index] * gradient[index] - square[index])
        weights[index] -= step * mean[index] / (np.sqrt(square[index]) * unbias + _f32(1e-8))
