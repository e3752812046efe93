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

_kernel_hashes: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
"""A kernel keeps the constants that it was first compiled with, and so keeps its hash."""


def fingerprint(*values: Any) -> str:
    """Returns a hash of the values, and of all the code and constants that they reach."""
    return _digest(_describe(values, (), frozenset()))


def _digest(parts: Iterator[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:24]


def _describe(value: Any, names: tuple[str, ...], ancestors: frozenset[int]) -> Iterator[object]:
    """Yields plain data that changes whenever the machine code made from the value would.

    Args:
        value: Anything that a kernel can refer to.
        names: The attributes that the code at hand may read from a module or a class.
        ancestors: The ids of the values that have led here, so that a cycle ends.
    """
    if id(value) in ancestors:
        return
    ancestors |= {id(value)}
    if is_jitted(value):
        yield _kernel_hash(value, ancestors)
    elif value is None or isinstance(value, _CONSTANTS):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, tuple | frozenset):
        # A named tuple's fields, or any other's length, say where its items end.
        yield getattr(value, "_fields", len(value))
        items = value if isinstance(value, tuple) else sorted(value, key=repr)
        for item in items:
            yield from _describe(item, names, ancestors)
    elif isinstance(value, numba.types.Type):
        # The name of a jitclass's type holds its address, which differs in every process.
        yield re.sub("#[0-9a-f]+", "", str(value))
    elif isinstance(value, type) and hasattr(value, "class_type"):
        yield from _describe(_members_of_jitclass(value.class_type), (), ancestors)
    elif isinstance(value, enum.EnumType):
        yield from _describe(tuple(value), (), ancestors)
    elif isinstance(value, enum.Enum):
        yield value.name, value.value
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable
        yield from _describe(value.co_consts, (), ancestors)
    elif isinstance(value, ModuleType | type | FunctionType):
        yield getattr(value, "__module__", None), value.__name__
        # A library's code is told by its name, and by the versions that cache.py adds.
        if is_library(value):
            return
        if isinstance(value, FunctionType):
            yield from _describe_function(value, ancestors)
        else:
            yield from _describe(_attributes_read(value, names), names, ancestors)
    else:
        # Intrinsics, ufuncs and C callbacks keep the Python function that they were made from.
        yield type(value).__name__, getattr(value, "__name__", None)
        yield _declared_types(value)
        yield from _describe(getattr(value, "__wrapped__", None), (), ancestors)


def _kernel_hash(kernel: Any, ancestors: frozenset[int]) -> str:
    if kernel not in _kernel_hashes:
        options = sorted(map(repr, kernel.targetoptions.items()))
        declared = repr((declared_signatures(kernel), sorted(kernel.locals.items())))
        body = _describe(kernel.py_func, (), ancestors)
        _kernel_hashes[kernel] = _digest(iter([options, declared, *body]))
    return _kernel_hashes[kernel]


def _members_of_jitclass(class_type: Any) -> tuple[Any, ...]:
    fields = class_type.struct.items()
    methods = [*class_type.jit_methods.items(), *class_type.jit_static_methods.items()]
    properties = [(name, *accessors.values()) for name, accessors in class_type.jit_props.items()]
    return *fields, *methods, *properties


def _attributes_read(owner: ModuleType | type, names: tuple[str, ...]) -> tuple[Any, ...]:
    """Returns the attributes of these names, and a named tuple's fields and their defaults."""
    read = [vars(owner).get(name) for name in (*names, "_fields")]
    defaults = getattr(owner, "_field_defaults", {}) if isinstance(owner, type) else {}
    return *read, *defaults.items()


def _declared_types(value: Any) -> str:
    """Returns the types that `numba.vectorize` or `numba.cfunc` was given, as text."""
    is_eager_ufunc = getattr(value, "_frozen", False)
    if is_eager_ufunc:
        return repr(value.types)
    return repr(getattr(value, "_sig", None))


def is_library(value: Any) -> bool:
    """Whether a module, class or function is Python's own, or Numba's, NumPy's or SciPy's."""
    home = value.__name__ if isinstance(value, ModuleType) else value.__module__
    package = str(home).partition(".")[0]
    if package not in sys.stdlib_module_names or package == "__main__":
        return package in _LIBRARIES
    # A user's file may have the name of one of Python's, such as wave.py.
    file = getattr(sys.modules.get(package), "__file__", None)
    return file is None or file.startswith(_PYTHONS_OWN)


def declared_signatures(function: Any) -> list[Any]:
    """Returns the signatures that `numba.njit` was given, to whose types it converts values."""
    is_eager = is_jitted(function) and not getattr(function, "_can_compile", True)
    return list(function.nopython_signatures) if is_eager else []


def has_overload(function: FunctionType) -> bool:
    return bool(_overloads(function))


def is_replaced(function: FunctionType) -> bool:
    """Whether Numba compiles other code in its place. `jitable` overloads one with itself."""
    return any(not is_library(overload) for overload in _overloads(function) if overload)


def _describe_function(function: FunctionType, ancestors: frozenset[int]) -> Iterator[object]:
    """Describes a function's code, and every global and closure variable that it names."""
    names = tuple(dict.fromkeys(names_in(function.__code__)))
    methods = internals.attribute_overloads(names) if internals else []
    used = (
        *(method for method in methods if not is_library(method)),
        *(function.__code__, function.__defaults__, _overloads(function)),
        *(function.__globals__.get(name) for name in names),
        *(cell.cell_contents for cell in function.__closure__ or ()),
    )
    return _describe(used, names, ancestors)


def names_in(code: CodeType) -> Iterator[str]:
    """Yields the globals and attributes that the code names, also in its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


@functools.lru_cache(4096)
def _overloads(function: FunctionType) -> tuple[Any, ...]:
    """Returns what Numba compiles in the function's place, after `numba.extending.overload`."""
    return internals.overloads(function) if internals else ()
