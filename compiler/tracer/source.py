"""A function's syntax tree, and the error for what cannot be traced."""

import ast
import dis
import functools
import linecache
from collections.abc import Iterator
from types import CodeType, FunctionType

from ...common.inputs import InputError


class Untraceable(Exception):
    """Raised with the cause. The tracer adds the file and line."""


class TraceError(InputError):
    pass


def definition(function: FunctionType) -> ast.FunctionDef | ast.Lambda:
    """The syntax of the code that the function runs."""
    code = function.__code__
    return _definition(code, "".join(linecache.getlines(code.co_filename, function.__globals__)))


@functools.cache
def _definition(code: CodeType, text: str) -> ast.FunctionDef | ast.Lambda:
    changed = Untraceable(f"the file of {code.co_name} has changed since it was imported")
    try:
        tree, compiled = _parsed(text)
    except SyntaxError:
        raise changed from None
    found = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda) and _is_source_of(code, node)
    ]
    if len(found) > 1:
        raise Untraceable(f"{code.co_name} shares its line with another")
    if not text:
        raise Untraceable(f"{code.co_name} has no source file to read")
    start = code.co_name, code.co_firstlineno
    versions = [new for new in _code_in(compiled) if (new.co_name, new.co_firstlineno) == start]
    # pytest compiles the assertions of a test's file in its own way.
    is_rewritten = any(name.startswith("@py") for name in code.co_varnames)
    if not found or not (is_rewritten or _operands(code) in map(_operands, versions)):
        raise changed
    return found[0]


@functools.cache
def _parsed(text: str) -> tuple[ast.Module, CodeType]:
    return ast.parse(text), compile(text, "<source>", "exec", dont_inherit=True)


def _code_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_in(constant)


def _operands(code: CodeType) -> list[str]:
    """The names, constants and operators in order. How a call is compiled depends on the rest of
    the file, which a notebook compiles piece by piece, so that is left out."""
    found = []
    for step in (step for part in _code_in(code) for step in dis.get_instructions(part)):
        if step.opcode in dis.hasjrel or step.opname.startswith("UNARY"):
            found.append(step.opname)
        elif not isinstance(step.argval, CodeType | None) and step.opname != "EXTENDED_ARG":
            found.append(repr(step.argval))
    return found


def _is_source_of(code: CodeType, node: ast.FunctionDef | ast.Lambda) -> bool:
    first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
    return (first, getattr(node, "name", "<lambda>")) == (code.co_firstlineno, code.co_name)


def assigned_in(loop: ast.stmt) -> list[str]:
    """The names that a loop assigns to."""
    names = (node for node in ast.walk(loop) if isinstance(node, ast.Name))
    return list(dict.fromkeys(name.id for name in names if isinstance(name.ctx, ast.Store)))
