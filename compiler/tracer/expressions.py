"""Python's expressions, evaluated on nodes."""

import ast
import builtins
import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

from ..symbolic.graph import FALSE, TRUE, UNSPECIFIED, Node
from .flow import Exit, merged
from .library import METHODS
from .memory import Array, List, Memory, Scope, Value
from .operators import operate
from .scalars import Kind, Scalar, kind_of, node_of, truth
from .sequences import items_of, known_key, new_list, set_item, subscript
from .source import TraceError, Untraceable

_TRACING_FAILURES = Untraceable, ArithmeticError, AttributeError, LookupError, TypeError, ValueError

Call = Callable[[Value, list[Value], Scope], tuple[Value, Node]]
"""Traces a call. It returns the result, and the condition under which the call raises instead."""


class Record:
    """Stands for `p`, the parameters, whose type also tells which system's kernels to call."""

    def __init__(self, numbers: Mapping[str, Any], kernels: Mapping[str, Any]) -> None:
        self.numbers = numbers
        self.kernels = kernels
        self.read: set[str] = set()
        """The names of the parameters that the traced code has used."""


class Method(functools.partial[Any]):
    """An array's or a list's method, bound to it."""


class Expressions:
    """Evaluates the expressions in one call of one function."""

    def __init__(
        self, function: FunctionType, memory: Memory, call: Call, checks_bounds: bool
    ) -> None:
        """`checks_bounds` says whether its compiled code raises for an index out of range."""
        self.code = function.__code__
        self.memory = memory
        self._call = call
        self._checks_bounds = checks_bounds
        # As in Python, a closure's variables hide globals, and those hide the built-in names.
        cells = (cell.cell_contents for cell in function.__closure__ or ())
        self._globals = vars(builtins) | function.__globals__
        self._globals |= dict(zip(self.code.co_freevars, cells))
        self.raises = FALSE
        """The condition under which an expression of the present statement raises an exception."""
        self._reached = TRUE
        """The condition under which the present part of an `and`, `or` or `if … else` runs."""

    def place(self, syntax: Any) -> str:
        return f"{self.code.co_filename}, line {syntax.lineno}"

    @contextlib.contextmanager
    def at(self, syntax: Any) -> Iterator[None]:
        """Gives an error in the block the file and the line of this syntax."""
        try:
            yield
        except TraceError:
            raise
        except _TRACING_FAILURES as error:
            where = f"{self.place(syntax)}: cannot trace {self.code.co_name}"
            raise TraceError(f"{where}: {error}") from error

    def value(self, syntax: ast.expr | None, scope: Scope) -> Value:
        """Evaluates an expression. A node that it computes remembers its line, for messages."""
        if syntax is None:
            return None
        with self.at(syntax):
            found = self._value(syntax, scope)
        if _is_computed(found):
            node = node_of(found)
            node.place = node.place or self.place(syntax)
        return found

    def truth(self, syntax: ast.expr, scope: Scope) -> Node:
        return truth(self.value(syntax, scope))

    def assign(self, target: ast.expr, value: Value, scope: Scope) -> None:
        """Assigns the value to a name, to an item, or in parts to several targets."""
        match target:
            case ast.Name(name):
                scope[name] = value
                if _is_computed(value):
                    node = node_of(value)
                    node.name = node.name or name
            case ast.Tuple(targets) | ast.List(targets):
                for part, item in zip(targets, items_of(self.memory, value), strict=True):
                    self.assign(part, item, scope)
            case ast.Subscript(owner, index):
                sequence = self.value(owner, scope)
                set_item(self.memory, sequence, known_key(self.value(index, scope)), value)
            case _:
                raise Untraceable(f"it assigns to {ast.unparse(target)}")

    def _value(self, syntax: ast.expr, scope: Scope) -> Value:
        evaluate = functools.partial(self.value, scope=scope)
        memory = self.memory
        match syntax:
            case ast.Constant(value):
                return memory.from_python(value)
            case ast.Name(name) if name in scope:
                return scope[name]
            case ast.Name(name) if name in (*self.code.co_varnames, *self.code.co_cellvars):
                # It is a local variable, which was dropped from the scope where two paths met.
                raise Untraceable(f"{name} is not set on every path, or not to the same size")
            case ast.Name(name):
                return memory.from_python(self._globals[name])
            case ast.Attribute(owner, name):
                return self._attribute(evaluate(owner), name)
            case ast.Subscript(owner, index):
                return self._item(evaluate(owner), evaluate(index))
            case ast.Slice(start, stop, step):
                return slice(evaluate(start), evaluate(stop), evaluate(step))
            case ast.Tuple(items):
                return tuple(self._unpacked(items, scope))
            case ast.List(items):
                return new_list(memory, self._unpacked(items, scope))
            case ast.ListComp(item, [ast.comprehension(target, source, [])]):
                return self._comprehension(item, target, evaluate(source), scope)
            case ast.UnaryOp(operator, operand):
                return operate(memory, type(operator), evaluate(operand))
            case ast.BinOp(left, operator, right):
                return operate(memory, type(operator), *self._unpacked([left, right], scope))
            case ast.Compare(left, operators, others):
                return self._comparison(evaluate(left), operators, others, scope)
            case ast.BoolOp(operator, operands):
                return self._short_circuit(isinstance(operator, ast.And), operands, scope)
            case ast.IfExp(test, if_true, if_false):
                condition = evaluate(test)
                return self._either(
                    condition, lambda: evaluate(if_true), lambda: evaluate(if_false)
                )
            case ast.Call(function, arguments, keywords):
                callee = evaluate(function)
                given = self._unpacked(arguments, scope)
                named = {str(keyword.arg): evaluate(keyword.value) for keyword in keywords}
                found, raises = self._call(callee, given, named)
                self.raises |= self._reached & raises
                return found
        text = ast.unparse(syntax)[:60]
        raise Untraceable(f"`{text}` is not among the expressions that it reads")

    def _item(self, sequence: Value, index: Value) -> Value:
        found, is_outside = subscript(self.memory, sequence, index)
        if not (self._checks_bounds or isinstance(sequence, tuple)):
            # Such code reads whatever lies there, and may or may not crash.
            is_outside &= truth(UNSPECIFIED)
        self.raises |= self._reached & is_outside
        return found

    def _attribute(self, owner: Value, name: str) -> Value:
        if isinstance(owner, Record):
            owner.read.add(name)
            return self.memory.from_python(owner.numbers[name])
        if isinstance(owner, Array | List) and name in METHODS:
            return Method(METHODS[name], self.memory, owner)
        if isinstance(owner, Array) and name == "T":
            return Array(owner.buffer, owner.positions.T)
        if isinstance(owner, Array) and name in ("shape", "size"):
            return self.memory.from_python(getattr(owner.positions, name))
        if isinstance(owner, ModuleType | type) or name in getattr(owner, "_fields", ()):
            return self.memory.from_python(getattr(owner, name))
        what = "a number" if isinstance(owner, Scalar) else "this value"
        raise Untraceable(f"{name} of {what} is not read")

    def _comprehension(self, item: ast.expr, target: ast.expr, source: Value, scope: Scope) -> List:
        sources = items_of(self.memory, source)
        found = []
        with self._changing_nothing():
            for value in sources:
                inner = dict(scope)
                self.assign(target, value, inner)
                found.append(self.value(item, inner))
        return new_list(self.memory, found)

    def _unpacked(self, items: list[ast.expr], scope: Scope) -> list[Value]:
        """Evaluates the items from left to right, and unpacks the starred ones.

        Numba puts off work on arrays until it has a whole formula. So once an array has been met,
        the later items must not change any.
        """
        found: list[Value] = []
        for item in items:
            is_waiting = any(isinstance(value, Array) for value in found)
            with self._changing_nothing() if is_waiting else contextlib.nullcontext():
                if isinstance(item, ast.Starred):
                    found += items_of(self.memory, self.value(item.value, scope))
                else:
                    found.append(self.value(item, scope))
        return found

    @contextlib.contextmanager
    def _changing_nothing(self) -> Iterator[None]:
        """Refuses the block if it writes to an array or a list that was there before."""
        before = self.memory.heap
        yield
        if any(self.memory.heap[buffer] is not items for buffer, items in before.items()):
            raise Untraceable("it changes an array in the middle of an expression that reads one")

    def _comparison(
        self, left: Value, operators: list[ast.cmpop], others: list[ast.expr], scope: Scope
    ) -> Value:
        """Evaluates a chain such as `a < b < c`, which stops at its first false link."""
        right = self.value(others[0], scope)
        first = operate(self.memory, type(operators[0]), left, right)
        if len(operators) == 1:
            return first
        rest = functools.partial(self._comparison, right, operators[1:], others[1:], scope)
        return self._either(first, rest, lambda: FALSE)

    def _short_circuit(self, is_and: bool, operands: list[ast.expr], scope: Scope) -> Value:
        """Evaluates `and` or `or`, whose result is the first operand that decides it."""
        first = self.value(operands[0], scope)
        if len(operands) == 1:
            return first
        rest = functools.partial(self._short_circuit, is_and, operands[1:], scope)
        # Where a truth value decides, it is known which one it is. That keeps the graph small.
        deciding = first
        if kind_of(first) is Kind.TRUTH:
            deciding = FALSE if is_and else TRUE
        if is_and:
            return self._either(first, rest, lambda: deciding)
        return self._either(first, lambda: deciding, rest)

    def _either(
        self, condition: Value, if_true: Callable[[], Value], if_false: Callable[[], Value]
    ) -> Value:
        """Evaluates both branches from the same heap, and merges them by the condition."""
        test = truth(condition)
        if test.value is not None:
            return if_true() if test.value else if_false()
        reached = self._reached
        heap = self.memory.heap
        branches = []
        for when, evaluate in ((test, if_true), (~test, if_false)):
            self._reached = reached & when
            self.memory.heap = heap
            value = evaluate()
            branches.append(Exit(when, value, self.memory.heap))
        self._reached = reached
        _, value, self.memory.heap = merged(*branches)
        return value


def _is_computed(value: Value) -> bool:
    """Whether it is the result of an operation, and not a variable, a constant or a sequence."""
    return isinstance(value, Scalar) and bool(node_of(value).arguments)
