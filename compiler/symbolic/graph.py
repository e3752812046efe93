"""The expression graph. Equal expressions are one node, so `is` compares them.

Python's operators build nodes: `x + 1 < y` is a node whose value is a truth value. `&`, `|` and `~`
stand for and, or and not, and `x.equals(y)` for `==`.
"""

import dataclasses
import functools
import math
import operator
import weakref
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

CONSTANT, VARIABLE, LOOP = "constant", "variable", "loop"
INTEGER_LIMIT = 2**63
"""An int64 is smaller than this."""
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"neg": np.negative, "abs": np.abs, "copysign": np.copysign},
    # As in Python and Numba, these keep the first of the two unless the second beats it.
    "min": lambda first, second: np.where(second < first, second, first),
    "max": lambda first, second: np.where(second > first, second, first),
    **{"floor": np.floor, "round": np.rint, "sqrt": np.sqrt, "pow": np.power},
    **{"exp": np.exp, "log": np.log, "tanh": np.tanh, "sin": np.sin, "cos": np.cos, "tan": np.tan},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2},
    **{"expm1": np.expm1, "log1p": np.log1p, "log2": np.log2, "log10": np.log10},
    **{"sinh": np.sinh, "cosh": np.cosh, "hypot": np.hypot},
    **{"floordiv": np.floor_divide, "mod": np.remainder, "fmod": np.fmod},
    # A whole number as an int64. That has no −0, and is nonsense from 2⁶³ on and for NaN.
    "whole": lambda value: np.asarray(value).astype(np.int64).astype(np.float64),
    # What the running code leaves to chance, such as an item of `np.empty`.
    "unspecified": lambda: np.float64(np.nan),
    # Only proofs have this: ±1 by the sign bit, which over the real numbers is unknown at 0.
    "sign_bit": lambda value: np.copysign(1.0, value),
    **{"lt": np.less, "le": np.less_equal, "eq": np.equal, "isnan": np.isnan},
    **{"and": np.logical_and, "or": np.logical_or, "not": np.logical_not, "where": np.where},
}
"""What each operation means. Every reading of the graph has a table with these names."""
_TESTS = {"lt", "le", "eq", "isnan", "and", "or", "not"}
_NODES: "weakref.WeakValueDictionary[Any, Node]" = weakref.WeakValueDictionary()


def _operator(name: str, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    """Returns the method for one of Python's operators, which builds a node."""

    def method(node: "Node", other: Any) -> "Node":
        if swapped:
            return apply(name, other, node)
        return apply(name, node, other)

    return method


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """A number or a truth value."""

    operation: str
    arguments: tuple["Node", ...]
    detail: Any
    """A constant's number and parameter, a variable's key, or a `Loop` and a result's index."""
    value: Any = None
    """Its value in floating point, or None if it depends on a variable."""
    name: str = ""
    """What the source calls it."""
    place: str = ""
    """The file and line that computes it."""

    __add__ = _operator("add")
    __radd__ = _operator("add", swapped=True)
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", swapped=True)
    __mul__ = _operator("mul")
    __rmul__ = _operator("mul", swapped=True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", swapped=True)
    __lt__ = _operator("lt")
    __gt__ = _operator("lt", swapped=True)
    __le__ = _operator("le")
    __ge__ = _operator("le", swapped=True)
    __and__ = _operator("and")
    __or__ = _operator("or")

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __abs__(self) -> "Node":
        return apply("abs", self)

    def __invert__(self) -> "Node":
        return apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("a node has no truth value of its own")

    def equals(self, other: Any) -> "Node":
        return apply("eq", self, other)

    def implies(self, other: "Node") -> "Node":
        return ~self | other

    @property
    def is_truth(self) -> bool:
        return self.operation in _TESTS or isinstance(self.value, bool)


@dataclasses.dataclass(frozen=True)
class Loop:
    """A loop, as a recursive function of its `variables` alone.

    If `stop` holds it returns the `results`. Otherwise it calls itself with the values in
    `following`.
    """

    variables: tuple[Node, ...]
    stop: Node
    following: tuple[Node, ...]
    results: tuple[Node, ...]
    rounds: int | None
    """The most times that `stop` is asked. None where only running the loop can tell."""
    function: str
    place: str

    def operations(self) -> set[str]:
        """Returns the names of the operations in its body, and in the loops within that."""
        return operations_in([self.stop, *self.results, *self.following])

    def needs(self, results: Iterable[int]) -> list[int]:
        """Returns the indices of the variables on which these results depend."""
        roots = [self.stop, *(self.results[index] for index in results)]
        return dependencies(roots, self.variables, lambda index: [self.following[index]])


def _node(operation: str, arguments: tuple[Node, ...], detail: Any, value: Any = None) -> Node:
    """Returns the node for this expression, which is made only if there is none yet."""
    # The text keeps 1 from True, and 0.0 from −0.0.
    key = operation, arguments, repr(detail) if operation == CONSTANT else detail
    return _NODES.setdefault(key, Node(operation, arguments, detail, value))


def constant(number: Any, parameter: str = "") -> Node:
    """Returns a constant. One that comes from a system's parameter keeps that name."""
    if isinstance(number, bool | np.bool_):
        return _node(CONSTANT, (), (bool(number), ""), bool(number))
    if isinstance(number, Fraction):
        # It has no floating-point value, so nothing about it is decided in floating point.
        return _node(CONSTANT, (), (number, ""))
    return _node(CONSTANT, (), (float(number), parameter), float(number))


TRUE = constant(True)
FALSE = constant(False)
ZERO = constant(0)
ONE = constant(1)
UNSPECIFIED = _node("unspecified", (), None)


def variable(name: str, key: Any) -> Node:
    """Returns the variable with this name and key. The key tells namesakes apart."""
    node = _node(VARIABLE, (), (name, key))
    node.name = name
    return node


def loop_result(loop: Loop, index: int, initial: Sequence[Node]) -> Node:
    """Returns the node for one of a loop's results, from its variables' first values."""
    return _node(LOOP, tuple(initial), (loop, index))


def as_node(value: Any) -> Node:
    return value if isinstance(value, Node) else constant(value)


def as_number(value: Any) -> Node:
    """Returns the value as a node of a number. A truth value becomes 1 or 0."""
    node = as_node(value)
    return apply("where", node, ONE, ZERO) if node.is_truth else node


def as_truth(value: Any) -> Node:
    """Returns the value as a node of a truth value. A number is true unless it is 0."""
    node = as_node(value)
    if node.operation == "where" and node.arguments[1:] == (ONE, ZERO):
        return node.arguments[0]
    return node if node.is_truth else ~node.equals(0)


def apply(operation: str, *values: Any) -> Node:
    """Returns the node for one of the `OPERATIONS` on these nodes or numbers."""
    if operation == "where":
        return _choice(as_truth(values[0]), *map(as_node, values[1:]))
    if operation not in ("and", "or", "not"):
        return _operation(operation, tuple(map(as_number, values)))
    tests = tuple(map(as_truth, values))
    shorter = _shorter_logic(operation, *tests)
    if shorter is not None:
        return shorter
    return _operation(operation, tests)


def _operation(operation: str, arguments: tuple[Node, ...]) -> Node:
    if any(argument.value is None for argument in arguments):
        return _node(operation, arguments, None)
    with np.errstate(all="ignore"):
        value = OPERATIONS[operation](*(argument.value for argument in arguments)).item()
    if operation in _TESTS:
        return constant(value)
    # A number keeps its formula beside its value, since a proof may need it without rounding.
    return _node(operation, arguments, None, value)


def _choice(test: Node, first: Node, second: Node) -> Node:
    if first is second or test.value is not None:
        return first if test.value else second
    if first.is_truth and second.is_truth:
        return (test & first) | (~test & second)
    return _operation("where", (test, as_number(first), as_number(second)))


def _shorter_logic(operation: str, first: Node, second: Node = FALSE) -> Node | None:
    """Returns a simpler node for `and`, `or` or `not`, or None if no rule of logic gives one."""
    if operation == "not":
        return first.arguments[0] if first.operation == "not" else None
    neutral = TRUE if operation == "and" else FALSE
    decisive = FALSE if operation == "and" else TRUE
    if decisive in (first, second) or first is ~second:
        return decisive
    if first is neutral:
        return second
    if second is neutral or first is second:
        return first
    # a or (not a and b) is a or b.
    if operation == "or" and second.operation == "and" and second.arguments[0] is ~first:
        return first | second.arguments[1]
    return None


def keeping_nan(extreme: str, first: Any, second: Any) -> Node:
    """Returns `min` or `max` as NumPy has them, which are NaN if either argument is."""
    first = as_number(first)
    second = as_number(second)
    # The plain extreme keeps a NaN in its first argument, so a constant can simply go second. That
    # is not so for NaN itself, nor for 0, where a tie would then give the zero of the other sign.
    if first.value and not math.isnan(first.value):
        return apply(extreme, second, first)
    return apply("where", apply("isnan", second), second, apply(extreme, first, second))


def clipped(value: Node, low: Node | float, high: Node | float) -> Node:
    """Returns the value within two limits. A NaN stays one."""
    return apply("min", apply("max", value, low), high)


def only_keeps_nan(node: Node) -> bool:
    """Whether `keeping_nan` made this choice. Without NaN, it equals its last argument."""
    if node.operation != "where":
        return False
    test, second, extreme = node.arguments
    is_extreme = extreme.operation in ("min", "max") and extreme.arguments[1] is second
    return is_extreme and test is apply("isnan", second)


def any_of(tests: Iterable[Node]) -> Node:
    return functools.reduce(operator.or_, tests, FALSE)


def all_of(tests: Iterable[Node]) -> Node:
    return functools.reduce(operator.and_, tests, TRUE)


def in_order(roots: Iterable[Node], given: Container[Node] = ()) -> list[Node]:
    """Returns the roots and all that they depend on, with every node after its arguments.

    It leaves out the `given` nodes, and whatever only those depend on.
    """
    # A graph can be deeper than Python's recursion allows, so this keeps its own stack.
    done: dict[Node, None] = {}
    waiting = list(roots)[::-1]
    while waiting:
        node = waiting[-1]
        if node in done or node in given:
            waiting.pop()
            continue
        missing = [part for part in node.arguments if part not in done and part not in given]
        if missing:
            waiting += missing[::-1]
        else:
            done[waiting.pop()] = None
    return list(done)


def variables_of(roots: Iterable[Node]) -> set[Node]:
    return {node for node in in_order(roots) if node.operation == VARIABLE}


def operations_in(roots: Iterable[Node]) -> set[str]:
    """Returns the names of the operations that the roots use, also within their loops."""
    names = set()
    for node in in_order(roots):
        names.add(node.operation)
        if node.operation == LOOP:
            names |= node.detail[0].operations()
    return names


def dependencies(
    roots: Sequence[Node], variables: Sequence[Node], updates: Callable[[int], Sequence[Node]]
) -> list[int]:
    """Returns the indices of the variables on which the roots depend, at once or after some steps.

    `updates(index)` are the nodes that give that variable's value after a step.
    """
    needed: list[int] = []
    while True:
        used = variables_of([*roots, *(node for index in needed for node in updates(index))])
        grown = [index for index, node in enumerate(variables) if node in used]
        if grown == needed:
            return needed
        needed = grown


def rebuilt(node: Node, arguments: Sequence[Node]) -> Node:
    """Returns the node's operation on other arguments."""
    if not arguments:
        return node
    if node.operation == LOOP:
        return loop_result(node.detail[0], node.detail[1], arguments)
    return apply(node.operation, *arguments)


def substitute(
    roots: Sequence[Node],
    replacements: Mapping[Node, Node],
    rebuild: Callable[[Node, Sequence[Node]], Node] = rebuilt,
) -> list[Node]:
    """Returns the roots with some nodes replaced. `rebuild` makes each of the others anew."""
    copies = dict(replacements)
    for node in in_order(roots, replacements):
        copy = rebuild(node, [copies[argument] for argument in node.arguments])
        if copy.arguments:
            copy.name = copy.name or node.name
            copy.place = copy.place or node.place
        copies[node] = copy
    return [copies[root] for root in roots]


def operands(node: Node, operation: str) -> list[Node]:
    """Returns the operands of a chain of one operation, such as the parts of a minimum."""
    if node.operation != operation:
        return [node]
    return [part for argument in node.arguments for part in operands(argument, operation)]


def branches_of(node: Node) -> list[tuple[Node, Node]]:
    """Pairs each argument with the condition under which the node's value depends on it."""
    if node.operation == "where":
        test, if_true, if_false = node.arguments
        return [(test, TRUE), (if_true, test), (if_false, ~test)]
    if node.operation == "and":
        first, second = node.arguments
        return [(first, TRUE), (second, first)]
    if node.operation == "or":
        first, second = node.arguments
        return [(first, TRUE), (second, ~first)]
    return [(argument, TRUE) for argument in node.arguments]


def guards_of(roots: Sequence[Node]) -> dict[Node, list[Node]]:
    """Returns for each node the tests that hold wherever its value matters."""
    guards: dict[Node, list[Node]] = {root: [] for root in roots}
    for node in reversed(in_order(roots)):
        for argument, test in branches_of(node):
            on_this_path = list(guards[node])
            if test.value is None:
                on_this_path.append(test)
            # A node that is used in several places keeps only the tests that they all share.
            so_far = guards.get(argument, on_this_path)
            guards[argument] = [guard for guard in so_far if guard in on_this_path]
    return guards
