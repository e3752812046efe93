"""A function's syntax tree, and the error for what cannot be traced."""

import ast
import functools
import linecache
from types import CodeType, FunctionType

from ....inputs import InputError


class Untraceable(Exception):
    """Raised with the cause. The tracer adds the file and line."""


class TraceError(InputError):
    pass


def definition(function: FunctionType) -> ast.FunctionDef | ast.Lambda:
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    found = [
        node
        for node in ast.walk(_parsed(text))
        if isinstance(node, ast.FunctionDef | ast.Lambda) and _is_source_of(code, node)
    ]
    if len(found) != 1:
        cause = "shares its line with another" if found else "has no source file to read"
        raise Untraceable(f"{code.co_name} {cause}")
    return found[0]


@functools.cache
def _parsed(text: str) -> ast.Module:
    return ast.parse(text)


def _is_source_of(code: CodeType, node: ast.FunctionDef | ast.Lambda) -> bool:
    first = min(own.lineno for own in (node, *getattr(node, "decorator_list", ())))
    return (first, getattr(node, "name", "<lambda>")) == (code.co_firstlineno, code.co_name)


def assigned_in(loop: ast.stmt) -> list[str]:
    """The names that a loop may change, also by setting an item or by appending."""
    names = []
    for node in ast.walk(loop):
        is_stored = isinstance(getattr(node, "ctx", None), ast.Store)
        if is_stored or (isinstance(node, ast.Attribute) and node.attr == "append"):
            while isinstance(node, ast.Subscript | ast.Attribute):
                node = node.value
            names += [node.id] if isinstance(node, ast.Name) else []
    return list(dict.fromkeys(names))
