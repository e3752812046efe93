"""States at which a guess can be tried at once. They save time, and no proof rests on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...compiler.symbolic import floats
from ...compiler.symbolic.graph import VARIABLE, Node, apply, in_order
from ...envs.system import Array
from .query import Goal

_ROUNDING = 1e-9


class Samples:
    def __init__(self, variables: Sequence[Node], states: Array) -> None:
        self._count = len(states)
        self._rng = np.random.default_rng(0)
        self._values: dict[Node, Any] = dict(zip(variables, states.T, strict=True))

    def of(self, *roots: Node) -> list[Array]:
        """Returns each root's values at the states."""
        for node in in_order(roots, self._values):
            if node.operation == VARIABLE:
                # A variable that is no part of the state gets random values, some at ±1 exactly.
                self._values[node] = self._rng.uniform(-1.2, 1.2, self._count).clip(-1, 1)
        columns = floats.evaluate(roots, self._values)
        return [np.broadcast_to(column, self._count) for column in columns]

    def refute(self, goal: Goal) -> bool:
        """Whether some state meets all the assumptions and breaks the claim."""
        tests = self.of(*goal.assumptions, ~_loosened(goal.claim))
        return bool(np.all(tests, axis=0).any())


def _loosened(claim: Node) -> Node:
    """Returns a weaker claim, which rounding alone does not break."""
    if claim.operation in ("and", "or"):
        return apply(claim.operation, *map(_loosened, claim.arguments))
    if claim.operation not in ("lt", "le", "eq"):
        return claim
    first, second = claim.arguments
    excess = abs(first - second) if claim.operation == "eq" else first - second
    return ~(excess > _ROUNDING * (1 + abs(first)))
