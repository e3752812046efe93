"""The graph in floating point, on arrays of any number of states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .graph import CONSTANT, LOOP, OPERATIONS, Loop, Node, in_order

MOST_ROUNDS = 100_000
_EXACT = {"neg", "abs", "copysign", "min", "max", "where"}
_COUNTING = {"add", "sub", "mul", "floor", "round", "floordiv", "mod", "whole"}
_LAST_BITS = 4 * np.finfo(float).eps


def evaluate(roots: Sequence[Node], values: dict[Node, Any]) -> list[Any]:
    """Returns the roots' values. `values` holds the variables', and gains all other nodes'."""
    return Evaluation(values).of(roots)


class Evaluation:
    """Evaluates nodes at given values of the variables, and remembers every result.

    Args:
        values: The value of each variable, as a number or an array.
        most_rounds: The bound for the loops that have none of their own.
        rounding: If it is given, each result that may have been rounded gets a random error in
            its last bits.
    """

    def __init__(
        self,
        values: dict[Node, Any],
        most_rounds: int = MOST_ROUNDS,
        rounding: np.random.Generator | None = None,
    ) -> None:
        self._values = values
        self._most_rounds = most_rounds
        self._rounding = rounding
        self._loops: dict[tuple[Loop, tuple[Node, ...]], list[Any]] = {}
        self.is_unfinished: Any = np.False_
        """For each state, whether a loop has not ended. Its results are then NaN."""

    def of(self, roots: Sequence[Node]) -> list[Any]:
        with np.errstate(all="ignore"):
            self._compute(in_order(roots, self._values))
        return [self._values[root] for root in roots]

    def _compute(self, nodes: Sequence[Node]) -> None:
        values = self._values
        for node in nodes:
            arguments = [values[argument] for argument in node.arguments]
            if node.operation == CONSTANT:
                values[node] = float(node.detail[0]) if node.value is None else node.value
            elif node.operation == LOOP:
                loop, index = node.detail
                if (loop, node.arguments) not in self._loops:
                    self._loops[loop, node.arguments] = self._run(loop, arguments)
                values[node] = self._loops[loop, node.arguments][index]
            else:
                values[node] = OPERATIONS[node.operation](*arguments)
                if self._rounding and not (node.is_truth or node.operation in _EXACT):
                    values[node] = _nudged(values[node], node, self._rounding)

    def _run(self, loop: Loop, initial: list[Any]) -> list[Any]:
        """Returns a loop's results. A round is taken only for the states that are still in it."""
        shape = np.broadcast_shapes(*map(np.shape, initial))
        current = [np.broadcast_to(value, shape).ravel() for value in initial]
        running = np.arange(int(np.prod(shape)))
        results = np.full((len(loop.results), len(running)), np.nan)
        is_unfinished = np.zeros(len(running), bool)
        roots = loop.stop, *loop.results, *loop.following
        nodes = in_order(roots, set(loop.variables))
        for _ in range(loop.rounds or self._most_rounds):
            body = Evaluation(dict(zip(loop.variables, current)), self._most_rounds, self._rounding)
            body._compute(nodes)
            table = np.empty((len(roots), len(running)))
            for row, root in enumerate(roots):
                table[row] = body._values[root]
            stops = table[0] != 0
            final_values = table[1 : 1 + len(results)]
            next_values = table[1 + len(results) :]
            results[:, running[stops]] = final_values[:, stops]
            is_unfinished[running] |= body.is_unfinished
            goes_on = ~stops & ~is_unfinished[running]
            current = list(next_values[:, goes_on])
            running = running[goes_on]
            if not len(running):
                break
        is_unfinished[running] = True
        self.is_unfinished = self.is_unfinished | is_unfinished.reshape(shape)
        return [result.reshape(shape) for result in results]


def _nudged(value: Any, node: Node, rng: np.random.Generator) -> Any:
    """Adds a random error to the last bits, but not to a count or a value of the parameters."""
    is_count = (value % 1 == 0) & (node.operation in _COUNTING)
    is_exact = is_count | (node.value is not None)
    return np.where(is_exact, value, value * (1 + _LAST_BITS * rng.uniform(-1, 1, np.shape(value))))
