"""The expression graph. Equal expressions are one node, so `is` compares them."""

import dataclasses
import functools
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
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
    return lambda node, other: apply(name, other, node) if swapped else apply(name, node, other)


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """A number or a truth value."""

    operation: str
    arguments: tuple["Node", ...]
    detail: Any
    """A constant's number and parameter, a variable's key, or a `Loop` and a result's index."""
    value: Any = None
    """In floating point, if it depends on no variable. The node still keeps its exact form."""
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
    """A function of its `variables` alone: the `results` if `stop`, else itself of `following`."""

    variables: tuple[Node, ...]
    stop: Node
    following: tuple[Node, ...]
    results: tuple[Node, ...]
    rounds: int | None
    """The most times that `stop` is asked. None where only running the loop can tell."""
    function: str
    place: str

    def operations(self) -> set[str]:
        """Those in its body, and in the loops within that."""
        nodes = in_order([self.stop, *self.results, *self.following])
        inner = (node.detail[0].operations() for node in nodes if node.operation == LOOP)
        return {node.operation for node in nodes}.union(*inner)

    def needs(self, results: Iterable[int]) -> list[int]:
        """The indices of the variables on which these results depend."""
        roots = [self.stop, *(self.results[index] for index in results)]
        found: list[int] = []
        while True:
            used = variables_of(roots + [self.following[index] for index in found])
            if found == (more := [i for i, slot in enumerate(self.variables) if slot in used]):
                return found
            found = more


def _node(operation: str, arguments: tuple[Node, ...], detail: Any, value: Any = None) -> Node:
    # The text keeps 1 from True, and 0.0 from −0.0.
    key = operation, arguments, repr(detail) if operation == CONSTANT else detail
    return _NODES.setdefault(key, Node(operation, arguments, detail, value))


def constant(number: Any, parameter: str = "") -> Node:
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
    node = _node(VARIABLE, (), (name, key))
    node.name = name
    return node


def loop_result(loop: Loop, index: int, initial: Sequence[Node]) -> Node:
    return _node(LOOP, tuple(initial), (loop, index))


def as_node(value: Any) -> Node:
    return value if isinstance(value, Node) else constant(value)


def as_number(value: Any) -> Node:
    node = as_node(value)
    return apply("where", node, ONE, ZERO) if node.is_truth else node


def as_truth(value: Any) -> Node:
    node = as_node(value)
    if node.operation == "where" and node.arguments[1:] == (ONE, ZERO):
        return node.arguments[0]
    return node if node.is_truth else ~node.equals(0)


def apply(operation: str, *values: Any) -> Node:
    if operation == "where":
        return _choice(as_truth(values[0]), *map(as_node, values[1:]))
    arguments = tuple(map(as_truth if operation in ("and", "or", "not") else as_number, values))
    shorter = _shorter_logic(operation, *arguments)
    if shorter is not None:
        return shorter
    return _operation(operation, arguments)


def _operation(operation: str, arguments: tuple[Node, ...]) -> Node:
    if any(argument.value is None for argument in arguments):
        return _node(operation, arguments, None)
    with np.errstate(all="ignore"):
        value = OPERATIONS[operation](*(argument.value for argument in arguments)).item()
    return constant(value) if operation in _TESTS else _node(operation, arguments, None, value)


def _choice(test: Node, first: Node, second: Node) -> Node:
    if first is second or test.value is not None:
        return first if test.value else second
    if first.is_truth and second.is_truth:
        return (test & first) | (~test & second)
    return _operation("where", (test, as_number(first), as_number(second)))


def _shorter_logic(operation: str, first: Node, second: Node = FALSE) -> Node | None:
    if operation == "not" and first.operation == "not":
        return first.arguments[0]
    if operation not in ("and", "or"):
        return None
    neutral, decisive = (TRUE, FALSE) if operation == "and" else (FALSE, TRUE)
    if decisive in (first, second) or first is ~second:
        return decisive
    if neutral in (first, second) or first is second:
        return second if first is neutral else first
    if (operation, second.operation) == ("or", "and") and second.arguments[0] is ~first:
        return first | second.arguments[1]
    return None


def keeping_nan(extreme: str, first: Any, second: Any) -> Node:
    """`min` or `max` as NumPy has them: NaN if either argument is."""
    first = as_number(first)
    second = as_number(second)
    # With the constant second, the plain extreme keeps a NaN. At a tie it keeps the other zero.
    if first.value and first.value == first.value:
        return apply(extreme, second, first)
    return apply("where", apply("isnan", second), second, apply(extreme, first, second))


def only_keeps_nan(node: Node) -> bool:
    """Whether it is such a choice. A reading that rules NaN out may take its last argument."""
    if node.operation != "where":
        return False
    test, second, extreme = node.arguments
    is_extreme = extreme.operation in ("min", "max") and extreme.arguments[1] is second
    return is_extreme and test is apply("isnan", second)


def any_of(tests: Iterable[Node]) -> Node:
    return functools.reduce(operator.or_, tests, FALSE)


def all_of(tests: Iterable[Node]) -> Node:
    return functools.reduce(operator.and_, tests, TRUE)


def in_order(roots: Iterable[Node], known: Any = ()) -> list[Node]:
    """Every node after its arguments, but neither the `known` ones nor what only they need."""
    done: dict[Node, None] = {}
    waiting = list(roots)[::-1]
    while waiting:
        node = waiting[-1]
        if node in done or node in known:
            waiting.pop()
        elif missing := [
            argument
            for argument in node.arguments
            if argument not in done and argument not in known
        ]:
            waiting += missing[::-1]
        else:
            done[waiting.pop()] = None
    return list(done)


def variables_of(roots: Iterable[Node]) -> set[Node]:
    return {node for node in in_order(roots) if node.operation == VARIABLE}


def rebuilt(node: Node, arguments: Sequence[Node]) -> Node:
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
    copies = dict(replacements)
    for node in in_order(roots, replacements):
        copy = copies[node] = rebuild(node, [copies[argument] for argument in node.arguments])
        if copy.arguments:
            copy.name, copy.place = copy.name or node.name, copy.place or node.place
    return [copies[root] for root in roots]


def operands(node: Node, operation: str) -> list[Node]:
    """Those of a chain of one operation, such as the parts of a minimum."""
    if node.operation != operation:
        return [node]
    return [part for argument in node.arguments for part in operands(argument, operation)]


def branches_of(node: Node) -> list[tuple[Node, Node]]:
    """Each argument, and when the node's value depends on it."""
    if node.operation not in ("where", "and", "or"):
        return [(argument, TRUE) for argument in node.arguments]
    test = node.arguments[0]
    return list(
        zip(node.arguments, (TRUE, ~test) if node.operation == "or" else (TRUE, test, ~test))
    )


def guards_of(roots: Sequence[Node]) -> dict[Node, list[Node]]:
    """For each node, the tests that hold wherever its value matters."""
    found: dict[Node, list[Node]] = {root: [] for root in roots}
    for node in reversed(in_order(roots)):
        for argument, test in branches_of(node):
            here = found[node] + [test] * (test.value is None)
            found[argument] = [guard for guard in found.get(argument, here) if guard in here]
    return found
