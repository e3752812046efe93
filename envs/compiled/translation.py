"""Compiles plain Python functions, together with the user's functions that they call.

Numba compiles a function only if all that it calls is compiled too. So each function is copied,
and in the copy's globals every helper is replaced by its own compiled copy.
"""

import sys
from collections.abc import Callable
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ...compiler.kernels.arrays import Record, Row
from ...compiler.kernels.fingerprint import has_overload, is_library, names_in
from ...compiler.kernels.jit import kernel
from ...compiler.kernels.powers import CHECKS_POWERS
from ..system import System
from .tuples import tuple_from_array


class Translator:
    """Translates one system's functions. Unless it `compiles`, the copies stay plain Python."""

    def __init__(self, compiles: bool) -> None:
        self._compiles = compiles
        self._done: dict[Any, Any] = {}

    def __call__(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        """Returns what a kernel can use for the value, whose attributes `names` it may read."""
        if isinstance(value, np.ndarray):
            # Numba reads an array whenever a kernel is first called. With a copy, all kernels of
            # a system see the numbers that its cache files are named after.
            return value.copy(order="K")
        if isinstance(value, tuple):
            items = [self(item, names) for item in value]
            return value._make(items) if hasattr(value, "_make") else tuple(items)
        if isinstance(value, FunctionType) and not is_library(value):
            return self._function(value)
        if isinstance(value, ModuleType) and not is_library(value):
            return self._namespace(value, names)
        if isinstance(value, type) and issubclass(value, System):
            return self._namespace(value, names)
        return value

    def _function(self, function: FunctionType) -> Any:
        if has_overload(function):
            return function
        if function in self._done:
            return self._done[function]
        code = function.__code__
        scope = function.__globals__ | {CHECKS_POWERS: True}
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, scope, function.__name__, self(function.__defaults__), cells)
        # Numba imports a cached kernel's module, and a notebook's or a snippet's has no such name.
        copy.__module__ = function.__module__ if function.__module__ in sys.modules else __name__
        # Noted before its helpers are translated, since one of them may call it.
        self._done[function] = kernel(copy, boundscheck=True) if self._compiles else copy

        names = tuple(dict.fromkeys(names_in(code)))
        for name in names:
            if name in scope:
                scope[name] = self(scope[name], names)
        for cell, original in zip(cells, function.__closure__ or ()):
            cell.cell_contents = self(original.cell_contents, names)
        return self._done[function]

    def _namespace(self, owner: Any, names: tuple[str, ...]) -> ModuleType:
        """Returns a module that stands for a user's module or class, as in `Boat.margin(p, state)`.

        Numba reads attributes from modules only.
        """
        if (owner, names) in self._done:
            return self._done[owner, names]
        stand_in = ModuleType(f"own_{owner.__name__}")
        self._done[owner, names] = stand_in
        for name in names:
            setattr(stand_in, name, self(getattr(owner, name, None), names))
        if "step" in names and isinstance(owner, type) and hasattr(owner, "state_size"):
            vars(stand_in)["step"] = self._taking_slices(stand_in.step, owner.state_size)
        return stand_in

    def _taking_slices(self, step: Callable[..., Any], state_size: int) -> Callable[..., Any]:
        """Lets `step`, which is written for a tuple, take the slices that `advance` has for it."""
        as_tuple = tuple_from_array(state_size)

        def on_slice(p: Record, state: Row, control: Row) -> Row:
            return step(p, as_tuple(state), control)

        return kernel(on_slice) if self._compiles else on_slice
