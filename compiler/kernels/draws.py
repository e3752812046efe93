"""Random numbers whose whole state is one float, so that an array can carry it."""

import math

import numpy as np

from .arrays import Array
from .jit import kernel

_FIRST_STREAM = 2.0**51
"""`new_stream` counts from here on, so that a stream can be told from any other number."""


@kernel
def counter_from(uniform: float) -> float:
    return np.floor(uniform * 2.0**52)


@kernel
def draw(holder: Array, at: int, low: float, high: float) -> float:
    """The next uniform number of SplitMix64 (Steele, Lea and Flood, 2014), counted in holder[at].

    A batch, a single episode and a restored checkpoint so all draw alike.
    """
    holder[at] += 1
    bits = np.uint64(holder[at]) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = (bits ^ (bits >> np.uint64(31))) >> np.uint64(11)
    return low + (high - low) * float(bits) / 2.0**53


def new_stream(rng: np.random.Generator) -> float:
    """The number with which a world must end if `advance` is to draw random numbers.

    The stream's whole state is in that number, so a checkpoint resumes it exactly.

    Args:
        rng: The generator that `start` was given.

    Returns:
        The stream's counter.

    Examples:
        >>> import numpy as np
        >>> world = np.array([0.0, 0.0, new_stream(np.random.default_rng(0))])
        >>> 2 <= draw_uniform(world, 2.0, 3.0) < 3
        True
    """
    return _FIRST_STREAM + math.floor(rng.random() * _FIRST_STREAM)


@kernel
def draw_uniform(world: Array, low: float, high: float) -> float:
    """Draws a number uniformly, in a compiled system's `advance` or in plain Python.

    Args:
        world: A float64 array that ends with a `new_stream`, which this moves on.
        low: The least value.
        high: The bound above.

    Returns:
        The number.

    Examples:
        >>> import numpy as np
        >>> world = np.array([new_stream(np.random.default_rng(0))])
        >>> draw_uniform(world, 0.0, 1.0) == draw_uniform(world, 0.0, 1.0)
        False
    """
    if len(world) == 0 or not _FIRST_STREAM <= world[-1] < 4 * _FIRST_STREAM:
        raise ValueError("to draw random numbers, `start` must end the world with new_stream(rng)")
    return draw(world, len(world) - 1, low, high)


@kernel
def draw_normal(world: Array, mean: float, spread: float) -> float:
    """Draws a number from a normal distribution, like `draw_uniform`.

    Args:
        world: A float64 array that ends with a `new_stream`, which this moves on.
        mean: The distribution's mean.
        spread: Its standard deviation.

    Returns:
        The number.

    Examples:
        >>> import numpy as np
        >>> world = np.array([new_stream(np.random.default_rng(0))])
        >>> abs(draw_normal(world, 5.0, 0.1) - 5) < 1
        True
    """
    # The method of Box and Muller.
    radius = math.sqrt(-2 * math.log(1 - draw_uniform(world, 0.0, 1.0)))
    return mean + spread * radius * math.cos(draw_uniform(world, 0.0, 2 * math.pi))
