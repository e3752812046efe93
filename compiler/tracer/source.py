"""A function's syntax tree, and the error for what cannot be traced."""

import ast
import dis
import functools
import linecache
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

from ...common.inputs import InputError


class Untraceable(Exception):
    """Raised with the cause. The tracer adds the file and line."""


class TraceError(InputError):
    """Tells the user what cannot be traced, and in which file and line."""


def python_function(function: Any) -> Any:
    """Returns the function from which Numba's was made, or any other function itself."""
    return getattr(function, "py_func", function)


def definition(function: FunctionType) -> ast.FunctionDef | ast.Lambda:
    """Returns the syntax tree of the code that the function runs."""
    code = function.__code__
    return _definition(code, "".join(linecache.getlines(code.co_filename, function.__globals__)))


@functools.cache
def _definition(code: CodeType, text: str) -> ast.FunctionDef | ast.Lambda:
    """Finds the code's definition in the text of its file, and checks that it still matches."""
    changed = Untraceable(f"the file of {code.co_name} has changed since it was imported")
    try:
        tree, compiled = _parsed(text)
    except SyntaxError:
        raise changed from None
    definitions = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda) and _is_source_of(code, node)
    ]
    if len(definitions) > 1:
        raise Untraceable(f"{code.co_name} shares its line with another")
    if not text:
        raise Untraceable(f"{code.co_name} has no source file to read")
    if not definitions or not _is_unchanged(code, compiled):
        raise changed
    return definitions[0]


def _is_unchanged(code: CodeType, compiled_file: CodeType) -> bool:
    """Whether compiling the file today gives the code that was imported."""
    # pytest compiles the assertions of a test's file in its own way, so nothing can be compared.
    if any(name.startswith("@py") for name in code.co_varnames):
        return True
    for other in _code_in(compiled_file):
        is_namesake = other.co_name == code.co_name and other.co_firstlineno == code.co_firstlineno
        if is_namesake and _operands(other) == _operands(code):
            return True
    return False


@functools.cache
def _parsed(text: str) -> tuple[ast.Module, CodeType]:
    return ast.parse(text), compile(text, "<source>", "exec", dont_inherit=True)


def _code_in(code: CodeType) -> Iterator[CodeType]:
    """Yields the code, and that of every function which is defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_in(constant)


def _operands(code: CodeType) -> list[str]:
    """Returns the code's names, constants and operators, in order.

    How a call is compiled depends on the rest of the file, which a notebook compiles piece by
    piece, so that is left out.
    """
    found = []
    for part in _code_in(code):
        for step in dis.get_instructions(part):
            if step.opcode in dis.hasjrel or step.opname.startswith("UNARY"):
                found.append(step.opname)
            elif not isinstance(step.argval, CodeType | None) and step.opname != "EXTENDED_ARG":
                found.append(repr(step.argval))
    return found


def _is_source_of(code: CodeType, node: ast.FunctionDef | ast.Lambda) -> bool:
    if isinstance(node, ast.Lambda):
        return code.co_name == "<lambda>" and code.co_firstlineno == node.lineno
    # Python counts a function's lines from its first decorator.
    first_line = node.decorator_list[0].lineno if node.decorator_list else node.lineno
    return code.co_name == node.name and code.co_firstlineno == first_line


def assigned_in(loop: ast.stmt) -> list[str]:
    """Returns the names that a loop assigns to."""
    names = (node for node in ast.walk(loop) if isinstance(node, ast.Name))
    return list(dict.fromkeys(name.id for name in names if isinstance(name.ctx, ast.Store)))
