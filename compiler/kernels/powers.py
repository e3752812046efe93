"""An integer to a negative power, which Python makes a fraction, NumPy refuses and Numba makes 0.

In a user's functions it raises an error, as it does in NumPy.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

CHECKS_POWERS = "_barrierbench_checks_powers"
"""A function is compiled with this check if its globals have this name."""


def check_power(base: Any, exponent: Any, message: str) -> None:
    """Called before every power."""


@overload(check_power, prefer_literal=True, strict=False)
def _check_power(base: Any, exponent: Any, message: Any) -> Any:
    kinds = [getattr(operand, "dtype", operand) for operand in (base, exponent)]
    if not all(isinstance(kind, types.Integer | types.Boolean) for kind in kinds):
        return lambda base, exponent, message: None
    text = message.literal_value

    def check(base: Any, exponent: Any, message: str) -> None:
        if np.any(exponent < 0):
            raise ValueError(text)

    def check_one(base: Any, exponent: Any, message: str) -> None:
        if exponent < 0:
            raise ValueError(text)

    return check if isinstance(exponent, types.Array) else check_one
