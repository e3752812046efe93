"""Python's expressions, evaluated on nodes."""

import ast
import builtins
import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from ..graph import FALSE, TRUE, Node, as_node, as_truth
from .flow import Scope
from .library import METHODS, items_of, operate
from .source import TraceError, Untraceable
from .values import SEQUENCES, choose, is_scalar, item_at, leaves

_SLIPS = Untraceable, ArithmeticError, AttributeError, LookupError, TypeError, ValueError


class Expressions:
    """One call of one function. `call(function, arguments, keywords)` traces what it calls."""

    def __init__(self, function: FunctionType, call: Callable[..., tuple[Any, Node]]) -> None:
        self.code, self._call = function.__code__, call
        cells = (cell.cell_contents for cell in function.__closure__ or ())
        self._outside = vars(builtins) | function.__globals__
        self._outside |= dict(zip(self.code.co_freevars, cells))
        self.raises = FALSE
        """When a function that the present statement calls raises an exception."""
        self._reached = TRUE

    def place(self, syntax: Any) -> str:
        return f"{self.code.co_filename}, line {syntax.lineno}"

    @contextlib.contextmanager
    def at(self, syntax: Any) -> Iterator[None]:
        try:
            yield
        except TraceError:
            raise
        except _SLIPS as error:
            where = f"{self.place(syntax)}: cannot trace {self.code.co_name}"
            raise TraceError(f"{where}: {error}") from error

    def value(self, syntax: Any, scope: Scope) -> Any:
        if syntax is None:
            return None
        with self.at(syntax):
            found = self._value(syntax, scope)
        for node in leaves(found):
            if isinstance(node, Node) and node.arguments and not node.place:
                node.place = self.place(syntax)
        return found

    def truth(self, syntax: Any, scope: Scope) -> Node:
        return as_truth(self.value(syntax, scope))

    def bind(self, target: Any, value: Any, scope: Scope) -> None:
        if isinstance(target, ast.Name):
            scope[target.id] = value
            if isinstance(value, Node) and value.arguments:
                value.name = value.name or target.id
        elif isinstance(target, ast.Tuple | ast.List):
            for own, item in zip(target.elts, items_of(value), strict=True):
                self.bind(own, item, scope)
        else:
            raise Untraceable(f"it assigns to {ast.unparse(target)}")

    def _value(self, syntax: Any, scope: Scope) -> Any:
        of = functools.partial(self.value, scope=scope)
        match syntax:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name in scope:
                return scope[name]
            case ast.Name(name) if name in (*self.code.co_varnames, *self.code.co_cellvars):
                raise Untraceable(f"{name} is not set on every path, or not to the same size")
            case ast.Name(name):
                return self._outside[name]
            case ast.Attribute(owner, name):
                return _attribute(of(owner), name)
            case ast.Subscript(owner, index):
                return item_at(of(owner), of(index))
            case ast.Slice(start, stop, step):
                return slice(of(start), of(stop), of(step))
            case ast.Tuple(items):
                return tuple(self._unpacked(items, scope))
            case ast.List(items):
                return self._unpacked(items, scope)
            case ast.ListComp(item, [ast.comprehension(target, source, [])]):
                return [self._with(target, own, item, scope) for own in items_of(of(source))]
            case ast.UnaryOp(operator, operand):
                return operate(type(operator), of(operand))
            case ast.BinOp(left, operator, right):
                return operate(type(operator), of(left), of(right))
            case ast.Compare(left, [operator], [right]):
                return operate(type(operator), of(left), of(right))
            case ast.Compare(left, [operator, *operators], [middle, *others]):
                first = operate(type(operator), of(left), of(middle))
                rest = ast.copy_location(ast.Compare(middle, operators, others), syntax)
                return self._either(first, lambda: of(rest), lambda: False)
            case ast.BoolOp(operator, operands):
                return self._lazy(isinstance(operator, ast.And), operands, scope)
            case ast.IfExp(test, first, second):
                return self._either(of(test), lambda: of(first), lambda: of(second))
            case ast.Call(function, arguments, keywords):
                named = {own.arg: of(own.value) for own in keywords}
                found, raises = self._call(of(function), self._unpacked(arguments, scope), named)
                self.raises = self.raises | (self._reached & raises)
                return found
        raise Untraceable(
            f"`{ast.unparse(syntax)[:60]}` is not among the expressions that it reads"
        )

    def _with(self, target: Any, item: Any, syntax: Any, scope: Scope) -> Any:
        self.bind(target, item, inner := dict(scope))
        return self.value(syntax, inner)

    def _unpacked(self, items: list[ast.expr], scope: Scope) -> list[Any]:
        found = []
        for item in items:
            is_starred = isinstance(item, ast.Starred)
            value = self.value(item.value if is_starred else item, scope)  # type: ignore[attr-defined]
            found += items_of(value) if is_starred else [value]
        return found

    def _lazy(self, is_and: bool, operands: list[ast.expr], scope: Scope) -> Any:
        first = self.value(operands[0], scope)
        if len(operands) == 1:
            return first
        rest, decided = lambda: self._lazy(is_and, operands[1:], scope), first
        if as_node(first).is_truth:
            decided = not is_and
        ways = (rest, lambda: decided) if is_and else (lambda: decided, rest)
        return self._either(first, *ways)

    def _either(self, value: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
        test, reached = as_truth(value), self._reached
        if test.value is not None:
            return first() if test.value else second()
        self._reached = reached & test
        if_true = first()
        self._reached = reached & ~test
        if_false = second()
        self._reached = reached
        return choose(test, if_true, if_false)


class Record:
    """Stands for `p`, the parameters, whose type also tells which system's kernels to call."""

    def __init__(self, numbers: Mapping[str, Any], kernels: Mapping[str, Any]) -> None:
        self.numbers, self.kernels = numbers, kernels
        self.read: set[str] = set()


class Method(functools.partial[Any]):
    """An array's method, bound to it."""


def _attribute(owner: Any, name: str) -> Any:
    if isinstance(owner, Record):
        owner.read.add(name)
        return owner.numbers[name]
    if isinstance(owner, SEQUENCES) and name in METHODS:
        return Method(METHODS[name], owner)
    is_shape = isinstance(owner, np.ndarray) and name in ("T", "shape", "size")
    if is_shape or isinstance(owner, ModuleType | type) or name in getattr(owner, "_fields", ()):
        return getattr(owner, name)
    raise Untraceable(f"{name} of {'a number' if is_scalar(owner) else 'this value'} is not read")
