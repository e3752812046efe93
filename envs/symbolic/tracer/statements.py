"""Runs a Python function's source on nodes. Both sides of an `if` run, and a loop's body once."""

import ast
import functools
import inspect
from types import FunctionType
from typing import Any

import numpy as np

from ...kernels.fingerprint import is_library, is_replaced
from ..graph import FALSE, Node, as_number
from .expressions import Expressions, Method
from .flow import (
    BREAK,
    CONTINUE,
    ONWARDS,
    RAISE,
    RETURN,
    Exits,
    Scope,
    branch,
    leaving,
    renamed,
    repeat,
    then,
)
from .library import FUNCTIONS, Range, items_of, operate
from .source import Untraceable, assigned_in, definition
from .values import as_array, known_index, leaves

_MOST_UNROLLED = 32
_DEEPEST = 40
_COUNTER = "round"


def call(
    function: Any, arguments: list[Any], keywords: dict[str, Any], depth: int = 0
) -> tuple[Any, Node]:
    """What the function returns, and when it raises an exception instead."""
    if isinstance(function, Method) or hasattr(function, "_fields"):
        return function(*arguments, **keywords), FALSE
    if function in FUNCTIONS:
        return FUNCTIONS[function](*arguments, **keywords), FALSE
    if hasattr(function, "makes_floats"):
        return tuple(map(as_number, leaves(arguments[0]))), FALSE
    if hasattr(function, "kernel_name"):
        function = arguments[0].kernels[function.kernel_name]
    function = getattr(function, "py_func", function)
    if not isinstance(function, FunctionType) or is_library(function) or is_replaced(function):
        raise Untraceable(f"it does not know {getattr(function, '__name__', 'this function')}")
    if depth > _DEEPEST:
        raise Untraceable(f"{function.__name__} calls itself")
    given = inspect.signature(function).bind(*arguments, **keywords)
    given.apply_defaults()
    frame = _Statements(function, functools.partial(call, depth=depth + 1))
    return frame.run(definition(function), given.arguments)


class _Statements(Expressions):
    def run(self, syntax: ast.FunctionDef | ast.Lambda, arguments: Scope) -> tuple[Any, Node]:
        self._shared = set(arguments)
        """Names of arrays and lists that another name may hold too."""
        if isinstance(syntax, ast.Lambda):
            return self.value(syntax.body, arguments), self.raises
        scope: Scope = {}
        for name, value in arguments.items():
            self.bind(ast.Name(name), value, scope)
        exits = self._block(syntax.body, scope)
        with self.at(syntax):
            exits = then(exits, lambda _: leaving(RETURN))
        found = exits[RETURN].value if RETURN in exits else None
        return found, exits[RAISE].when if RAISE in exits else FALSE

    def _block(self, statements: list[ast.stmt], scope: Scope) -> Exits:
        exits = leaving(ONWARDS, scope)
        for syntax in statements:
            with self.at(syntax):
                exits = then(exits, functools.partial(self._checked, self._statement, syntax))
        return exits

    def _checked(self, run: Any, *arguments: Any) -> Exits:
        """The ways out of `run`, and one more for an exception in what its expressions call."""
        earlier, self.raises = self.raises, FALSE
        exits = run(*arguments)
        raises, self.raises = self.raises, earlier
        return branch(raises, lambda: leaving(RAISE), lambda: exits)

    def _statement(self, syntax: ast.stmt, scope: Scope) -> Exits:
        match syntax:
            case ast.Return(value):
                return leaving(RETURN, self.value(value, scope))
            case ast.Break():
                return leaving(BREAK, scope)
            case ast.Continue():
                return leaving(CONTINUE, scope)
            case ast.Raise():
                return leaving(RAISE)
            case ast.Assert(test):
                holds = self.truth(test, scope)
                return branch(holds, lambda: leaving(ONWARDS, scope), lambda: leaving(RAISE))
            case ast.If(test, first, second):
                ways = (functools.partial(self._block, own, scope) for own in (first, second))
                return branch(self.truth(test, scope), *ways)
            case ast.For(_, source, _, []):
                return self._for(syntax, self.value(source, scope), scope)
            case ast.While(_, _, []):
                run = functools.partial(self._checked, self._round_of_while, syntax)
                return repeat(scope, assigned_in(syntax), run, None, *self._about(syntax))
            case ast.Assign(targets, source):
                value = self.value(source, scope)
                for target in targets:
                    self._assign(target, value, scope)
                self._note_sharing(syntax, source, value, len(targets) > 1)
            case ast.AnnAssign(target, _, source) if source:
                self._assign(target, value := self.value(source, scope), scope)
                self._note_sharing(syntax, source, value)
            case ast.AugAssign(target, operator, source):
                old = self.value(target, scope)
                if isinstance(target, ast.Name) and isinstance(old, list | np.ndarray):
                    self._own(target.id, scope)
                self._assign(target, operate(type(operator), old, self.value(source, scope)), scope)
            case ast.Expr(ast.Call(ast.Attribute(ast.Name(name), "append"), [item])):
                scope[name] = [*self._own(name, scope), self.value(item, scope)]
            case ast.Expr(ast.Call(ast.Name("print"))) | ast.Pass():
                pass
            case ast.Expr(value):
                self.value(value, scope)
            case _:
                first_line = ast.unparse(syntax).partition("\n")[0][:60]
                raise Untraceable(f"`{first_line}` is not among the statements that it reads")
        return leaving(ONWARDS, scope)

    def _assign(self, target: Any, value: Any, scope: Scope) -> None:
        match target:
            case ast.Subscript(ast.Name(name), index):
                old, at = self._own(name, scope), self.value(index, scope)
                new: Any = list(old) if isinstance(old, list) else as_array(old)
                key = tuple(map(known_index, at)) if isinstance(at, tuple) else known_index(at)
                new[key], scope[name] = value, new
            case ast.Tuple(targets):
                for own, item in zip(targets, items_of(value), strict=True):
                    self._assign(own, item, scope)
            case _:
                self.bind(target, value, scope)

    def _own(self, name: str, scope: Scope) -> Any:
        """A change makes a copy here, which another name for the same array would not see."""
        if name in self._shared or name not in scope:
            raise Untraceable(f"it changes {name}, which has another name too. Change a copy")
        return scope[name]

    def _note_sharing(self, syntax: ast.stmt, source: Any, value: Any, twice: bool = False) -> None:
        makers = "array", "copy", "zeros", "ones", "empty", "full"
        is_made = isinstance(source, ast.Call) and getattr(source.func, "attr", "") in makers
        is_new = is_made or isinstance(source, ast.BinOp | ast.List | ast.ListComp)
        if _is_changeable(value) and (twice or not is_new):
            self._shared |= {node.id for node in ast.walk(syntax) if isinstance(node, ast.Name)}

    def _about(self, syntax: ast.stmt) -> tuple[str, str]:
        return self.code.co_name, self.place(syntax)

    def _round_of_while(self, syntax: ast.While, scope: Scope) -> Exits:
        goes_on = self.truth(syntax.test, scope)
        return branch(
            goes_on, lambda: self._block(syntax.body, scope), lambda: leaving(BREAK, scope)
        )

    def _round_of_for(self, syntax: ast.For, item: Any, scope: Scope) -> Exits:
        self._note_sharing(syntax, syntax.iter, item)
        self.bind(syntax.target, item, scope)
        return renamed(self._block(syntax.body, scope), CONTINUE)

    def _for(self, syntax: ast.For, source: Any, scope: Scope) -> Exits:
        known = source.known() if isinstance(source, Range) else source
        if not isinstance(source, Range) or (known is not None and len(known) <= _MOST_UNROLLED):
            exits = leaving(ONWARDS, scope)
            for item in items_of(known):
                exits = then(exits, functools.partial(self._round_of_for, syntax, item))
            return renamed(exits, BREAK)

        # No name in the source can hold a space.
        counter = f"{_COUNTER} {syntax.lineno}"

        def run(inner: Scope) -> Exits:
            at = inner[counter]
            return branch(
                at < source.stop if source.step > 0 else at > source.stop,
                lambda: self._round_of_for(syntax, at, inner | {counter: at + source.step}),
                lambda: leaving(BREAK, inner),
            )

        rounds = None if known is None else len(known) + 1
        changed = [counter, *assigned_in(syntax)]
        return repeat(scope | {counter: source.start}, changed, run, rounds, *self._about(syntax))


def _is_changeable(value: Any) -> bool:
    is_inside = isinstance(value, tuple) and any(map(_is_changeable, value))
    return is_inside or isinstance(value, list | np.ndarray)
