"""A hash of all that goes into a kernel's machine code.

It follows the objects that Numba itself would follow: the functions that a kernel calls, in
whichever file, and the constants that they read. Files and their dates play no part, so a copy of
the code on another node has the same hash.
"""

import enum
import functools
import hashlib
import re
import sys
import sysconfig
import weakref
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

internals: Any
try:
    from . import numba_internals as internals
except (ImportError, AttributeError):
    internals = None

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy"}
_PYTHONS_OWN = (
    sysconfig.get_path("stdlib"),
    sysconfig.get_config_var("DESTSHARED") or sys.base_prefix,
)
_CONSTANTS = bool, int, float, complex, str, bytes, np.generic, np.dtype, slice, range

_known: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
"""A kernel keeps the constants that it was first compiled with, and so keeps its hash."""


def fingerprint(*values: Any) -> str:
    return _digest(_describe(values, (), frozenset()))


def _digest(parts: Iterator[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:24]


def _describe(value: Any, names: tuple[str, ...], callers: frozenset[int]) -> Iterator[object]:
    """`names` are the attributes that the code at hand may read from a module or a class."""
    if id(value) in callers:
        return
    callers |= {id(value)}
    if is_jitted(value):
        if value not in _known:
            options = sorted(map(repr, value.targetoptions.items()))
            declared = repr((declared_signatures(value), sorted(value.locals.items())))
            body = _describe(value.py_func, (), callers)
            _known[value] = _digest(iter([options, declared, *body]))
        yield _known[value]
    elif value is None or isinstance(value, _CONSTANTS):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, tuple | frozenset):
        yield getattr(value, "_fields", len(value))
        for item in value if isinstance(value, tuple) else sorted(value, key=repr):
            yield from _describe(item, names, callers)
    elif isinstance(value, numba.types.Type):
        # The name of a jitclass's type holds its address, which differs in every process.
        yield re.sub("#[0-9a-f]+", "", str(value))
    elif isinstance(value, type) and hasattr(value, "class_type"):
        kind = value.class_type
        methods = [*kind.jit_methods.items(), *kind.jit_static_methods.items()]
        methods += [(name, *accessors.values()) for name, accessors in kind.jit_props.items()]
        yield from _describe((*kind.struct.items(), *methods), (), callers)
    elif isinstance(value, enum.EnumType):
        yield from _describe(tuple(value), (), callers)
    elif isinstance(value, enum.Enum):
        yield value.name, value.value
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable
        yield from _describe(value.co_consts, (), callers)
    elif isinstance(value, ModuleType | type | FunctionType):
        yield getattr(value, "__module__", None), value.__name__
        if not is_library(value):
            if isinstance(value, FunctionType):
                yield from _describe_function(value, callers)
            else:
                read = [vars(value).get(name) for name in (*names, "_fields")]
                defaults = getattr(value, "_field_defaults", {}) if isinstance(value, type) else {}
                yield from _describe((*read, *defaults.items()), names, callers)
    else:
        # Intrinsics, ufuncs and C callbacks keep the Python function that they were made from.
        yield type(value).__name__, getattr(value, "__name__", None)
        yield _declared_types(value)
        yield from _describe(getattr(value, "__wrapped__", None), (), callers)


def _declared_types(value: Any) -> str:
    """Those of `numba.vectorize` and of `numba.cfunc`."""
    return repr(value.types if getattr(value, "_frozen", False) else getattr(value, "_sig", None))


def is_library(value: Any) -> bool:
    home = value.__name__ if isinstance(value, ModuleType) else value.__module__
    package = str(home).partition(".")[0]
    if package not in sys.stdlib_module_names or package == "__main__":
        return package in _LIBRARIES
    # A user's file may have the name of one of Python's, such as wave.py.
    file = getattr(sys.modules.get(package), "__file__", None)
    return file is None or file.startswith(_PYTHONS_OWN)


def declared_signatures(function: Any) -> list[Any]:
    """Those that `numba.njit` was given. Arguments and results are converted to their types."""
    is_eager = is_jitted(function) and not getattr(function, "_can_compile", True)
    return list(function.nopython_signatures) if is_eager else []


def has_overload(function: FunctionType) -> bool:
    return bool(_overloads(function))


def is_replaced(function: FunctionType) -> bool:
    """Whether Numba compiles other code in its place. `jitable` overloads one with itself."""
    return any(not is_library(overload) for overload in _overloads(function) if overload)


def _describe_function(function: FunctionType, callers: frozenset[int]) -> Iterator[object]:
    names = tuple(dict.fromkeys(names_in(function.__code__)))
    methods = internals.attribute_overloads(names) if internals else []
    used = (
        *(method for method in methods if not is_library(method)),
        *(function.__code__, function.__defaults__, _overloads(function)),
        *(function.__globals__.get(name) for name in names),
        *(cell.cell_contents for cell in function.__closure__ or ()),
    )
    return _describe(used, names, callers)


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


@functools.lru_cache(4096)
def _overloads(function: FunctionType) -> tuple[Any, ...]:
    """What Numba compiles in the function's place, after `numba.extending.overload`."""
    return internals.overloads(function) if internals else ()
