"""The messages between barrierbench and a task's own Python. Both sides run this module.

A message is a pickle of plain data, since two versions of NumPy may not read each other's pickles.
Sequences travel as lists, so that a tuple always stands for an array.
"""

from __future__ import annotations

import pickle
from typing import Any

import numpy as np

_PROTOCOL = 4
"""The newest that Python 3.7 reads."""
_SCALARS = {type(None), bool, int, float, str}


def encode(value: Any) -> bytes:
    """Returns the message for numbers, text and arrays, in any nest of lists and dicts."""
    return pickle.dumps(_plain(value), _PROTOCOL)


def decode(message: bytes) -> Any:
    """Returns what `encode` was given, with lists in place of tuples."""
    return _restored(pickle.loads(message))


def _plain(value: Any) -> Any:
    if type(value) in _SCALARS:
        return value
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    raise TypeError(f"a {type(value).__name__} cannot be sent to another Python")


def _restored(value: Any) -> Any:
    if isinstance(value, tuple):
        dtype, shape, content = value
        return np.frombuffer(content, dtype).reshape(shape).copy()
    if isinstance(value, dict):
        return {key: _restored(item) for key, item in value.items()}
    if isinstance(value, list):
        # Most items are numbers, for which a call would take longer than this test.
        return [item if type(item) in _SCALARS else _restored(item) for item in value]
    return value
