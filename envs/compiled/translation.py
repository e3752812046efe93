"""Compiles plain Python functions, together with the user's functions that they call."""

import dis
import re
import sys
from collections.abc import Callable
from pathlib import Path
from types import CellType, FunctionType, ModuleType
from typing import Any

from numba import types
from numba.core import errors
from numba.extending import overload

from ...compiler.kernels.arrays import Record, Row
from ...compiler.kernels.fingerprint import has_overload, is_library, names_in
from ...compiler.kernels.jit import kernel
from ...compiler.kernels.powers import CHECKS_POWERS
from ...inputs import InputError

ONE_STATE = "_one_state"
"""The attribute in which a system's class keeps its one-state functions."""
WRITTEN = "_as_written"
"""The attribute in which a role, as its class shows it, keeps the function that was written."""
_LIBRARIES = str(Path(__file__).parent), str(Path(__file__).parents[2] / "compiler")


class Translator:
    def __init__(self, compiles: bool) -> None:
        self._compiles = compiles
        self._done: dict[Any, Any] = {}

    def __call__(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        """What a kernel can use in the value's place. `names` are the attributes that it reads."""
        if not isinstance(value, FunctionType | ModuleType | type) or is_library(value):
            return value
        if isinstance(value, FunctionType):
            if hasattr(value, WRITTEN):
                return self(getattr(value, WRITTEN), names)
            return self._done.get(value) or self._function(value)
        if isinstance(value, type) and not hasattr(value, ONE_STATE):
            return value
        if (value, names) not in self._done:
            # Numba reads attributes from modules only.
            stand_in = self._done[value, names] = ModuleType(f"own_{value.__name__}")
            for name in names:
                found = getattr(value, ONE_STATE, {}).get(name, getattr(value, name, None))
                setattr(stand_in, name, self(found, names))
            if "step" in names and "step" in getattr(value, ONE_STATE, {}):
                vars(stand_in)["step"] = self._taking_slices(stand_in.step, value)
        return self._done[value, names]

    def _taking_slices(self, step: Callable[..., Any], owner: Any) -> Callable[..., Any]:
        """`step` is written for a tuple, and `advance` has only slices of its array to give it."""
        if not hasattr(owner, "state_size"):
            return step
        as_tuple = _tuple_from_array(owner.state_size)

        def on_slice(p: Record, state: Row, control: Row) -> Row:
            return step(p, as_tuple(state), control)

        return kernel(on_slice) if self._compiles else on_slice

    def _function(self, function: FunctionType) -> Any:
        if has_overload(function):
            return function
        code = function.__code__
        scope = function.__globals__ | {CHECKS_POWERS: True}
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, scope, function.__name__, function.__defaults__, cells)
        # Numba imports a cached kernel's module, and a notebook's or a snippet's has no such name.
        copy.__module__ = function.__module__ if function.__module__ in sys.modules else __name__
        self._done[function] = kernel(copy, boundscheck=True) if self._compiles else copy
        names = tuple(dict.fromkeys(names_in(code)))
        scope |= {name: self(scope[name], names) for name in names if name in scope}
        for cell, original in zip(cells, function.__closure__ or ()):
            cell.cell_contents = self(original.cell_contents, names)
        return self._done[function]


def floats(count: int | None, what: str) -> Callable[[Any], Any]:
    """A function that makes a tuple of `count` floats from a number, a tuple, a list or an array.

    Tuples cannot be changed or read past their end, and stay in registers.
    """
    wrong_size = f"{what} must give {count} numbers"

    def convert(values: Any) -> Any:
        converted = tuple(map(float, values if hasattr(values, "__len__") else [values]))
        if count not in (None, len(converted)):
            raise ValueError(wrong_size)
        return converted

    @overload(convert, strict=False, jit_options={"forceinline": True})
    def compiled(values: Any) -> Any:
        is_number = isinstance(values, types.Number | types.Boolean)
        size = 1 if is_number else len(values) if isinstance(values, types.BaseTuple) else count
        if size is None:
            return lambda values: values
        items = ["values"] if is_number else [f"values[{index}]" for index in range(size)]
        # Numba has no loop that builds a tuple, so the source is spelled out.
        source = f"""def spelled(values):
            if {size if is_number else "len(values)"} != {count or size}:
                raise ValueError(wrong_size)
            return ({"".join(f"1.0 * {item}, " for item in items)})"""
        exec(source, scope := {"wrong_size": wrong_size, "__name__": __name__})
        return scope["spelled"]

    vars(convert)["makes_floats"] = True  # For the tracer.
    return convert


def _tuple_from_array(count: int) -> Callable[[Any], Any]:
    """A function that makes a tuple of an array's first `count` numbers, and leaves all else."""
    as_floats = floats(count, "the slice for step")

    def convert(values: Any) -> Any:
        return as_floats(values[:count]) if hasattr(values, "ndim") else values

    @overload(convert, strict=False, jit_options={"forceinline": True})
    def compiled(values: Any) -> Any:
        if isinstance(values, types.Array):
            return lambda values: as_floats(values[:count])
        return lambda values: values

    vars(convert)["first_of_array"] = count  # For the tracer.
    return convert


def private(values: Any) -> Any:
    """A copy of an array, which its taker may change. A tuple needs none."""
    return values.copy() if hasattr(values, "copy") else values


@overload(private, strict=False, jit_options={"forceinline": True})
def _private(values: Any) -> Any:
    if isinstance(values, types.Array):
        return lambda values: values.copy()
    return lambda values: values


vars(private)["copies_arrays"] = True  # For the tracer, whose states are tuples.


def explain(error: Exception, function: Any) -> InputError:
    """Numba's pages of report, cut to the innermost place in the user's code and the cause."""
    code = getattr(function, "py_func", function).__code__
    text = re.sub(r"\x1b\[\d*m", "", str(error))
    places = re.findall(r'File "(.*)", line (\d+)|\((\S+):(\d+)\)| at (\S+) \((\d+)\)', text)
    found = ([part for part in place if part] for place in places)
    outside_ours = (place for place in found if not place[0].startswith(_LIBRARIES))
    in_users_code = (place for place in outside_ours if "numba" not in place[0])
    file, line = next(in_users_code, (code.co_filename, code.co_firstlineno))
    if isinstance(error, KeyError):
        # Numba gives no place for a field that the record lacks.
        reads = (i.positions for i in dis.get_instructions(code) if i.argval in error.args)
        text = f"there is no parameter {text}"
        line = getattr(next(reads, None), "lineno", line)
    lines = (line.strip() for line in text.splitlines())
    cause = [line for line in lines if line and not line.startswith("Failed in")][:2]
    if isinstance(error, errors.NumbaError) and not cause[-1].startswith(">>>"):
        cause = cause[:1]
    return InputError(
        f"{file}, line {line}: cannot compile {code.co_name}: {' '.join(cause)[:200]}. Keep to "
        "numbers, tuples and math, or set BARRIERBENCH_PYTHON=1 to run it as Python"
    )
