"""Random numbers whose whole state is one float, so that an array can carry it."""

import numpy as np

from .arrays import Array
from .jit import kernel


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
