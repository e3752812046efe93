"""The graph in floating point, on arrays of any number of states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .graph import CONSTANT, LOOP, OPERATIONS, Loop, Node, in_order

_MOST_ROUNDS = 100_000


def evaluate(roots: Sequence[Node], values: dict[Node, Any]) -> list[Any]:
    """`values` holds those of the variables, and gains those of all other nodes."""
    loops: dict[Any, list[Any]] = {}
    for node in in_order(roots, values):
        arguments = [values[own] for own in node.arguments]
        if node.operation == CONSTANT:
            values[node] = float(node.detail[0]) if node.value is None else node.value
        elif node.operation == LOOP:
            loop, index = node.detail
            if (loop, node.arguments) not in loops:
                loops[loop, node.arguments] = _run(loop, arguments)
            values[node] = loops[loop, node.arguments][index]
        else:
            with np.errstate(all="ignore"):
                values[node] = OPERATIONS[node.operation](*arguments)
    return [values[root] for root in roots]


def _run(loop: Loop, values: list[Any]) -> list[Any]:
    count, is_running = len(loop.results), np.True_
    results: list[Any] = [np.nan] * count
    for _ in range(loop.rounds or _MOST_ROUNDS):
        roots = loop.stop, *loop.results, *loop.following
        stop, *found = evaluate(roots, dict(zip(loop.variables, values)))
        results = [np.where(is_running & stop, new, old) for new, old in zip(found, results)]
        values, is_running = found[count:], is_running & np.logical_not(stop)
        if not is_running.any():
            break
    return results
