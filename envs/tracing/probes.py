"""States at which a graph is held against the code that runs.

Episodes' starts would leave most branches untried. So the probes also lie far from them, on both
sides of each branch, and on the edge of the safe set. A row is a state followed by a control.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...compiler.symbolic import floats
from ...compiler.symbolic.graph import LOOP, Node, all_of, apply, guards_of, in_order, substitute
from ..safe_sets.robust import exact_system_of
from ..system import Array, System, first_states

_STARTS = 100
_FAR = 1500
_FARTHEST = 6
"""The far states are up to ten to this power away, in each coordinate."""
_PAIRS = 6
_EDGE_PAIRS = 400
_MOST_BRANCHES = 400
_HALVINGS = 20
"""After these, a pair is near what lies between them, and still too far for rounding to matter."""
_SIGN = np.int64(np.iinfo(np.int64).min)


class Probes(NamedTuple):
    ordinary: Array
    """Rows at which rounding is most unlikely to decide a branch."""
    neighbours: Array
    """Pairs of neighbouring floats, with a branch or the edge between them."""


class Branches:
    """The choices that some nodes make: tests, minima, signs and whole parts."""

    def __init__(self, roots: Sequence[Node], inputs: Sequence[Node]) -> None:
        self._inputs = inputs
        nodes = in_order(roots)
        # What follows a loop is too slow to evaluate in each step of a bisection.
        behind_loop: set[Node] = set()
        for node in nodes:
            if node.operation == LOOP or not behind_loop.isdisjoint(node.arguments):
                behind_loop.add(node)
        guards = guards_of(roots)
        reached = {}
        for node in nodes:
            if node in behind_loop or node.value is not None:
                continue
            choice = _choice(node)
            if choice is not None:
                reached[choice] = all_of(
                    guard for guard in guards[node] if guard not in behind_loop
                )
        stride = 1 + len(reached) // _MOST_BRANCHES
        self._choices = list(reached)[::stride]
        self._reached = [reached[choice] for choice in self._choices]
        """For each choice, the condition under which it matters."""

    def taken(self, rows: Array) -> Array:
        """Returns for each row and choice a number that tells which way it goes."""
        return self._table(self._choices, rows)

    def crossings(self, rows: Array, rng: np.random.Generator) -> Probes:
        """Returns probes on both sides of each choice, from pairs of rows that it tells apart."""
        taken = self.taken(rows)
        reached = self._table(self._reached, rows)
        pairs = []
        for column in range(len(self._choices)):
            # Rows at which the choice matters come first, in a random order.
            ranks = reached[:, column] + rng.random(len(rows))
            order = np.argsort(-ranks)
            for first in order[:_PAIRS]:
                others = order[taken[order, column] != taken[first, column]][:_PAIRS]
                if len(others):
                    pairs.append((first, rng.choice(others), column))
        firsts, seconds, columns = np.array(pairs, int).reshape(-1, 3).T
        way = taken[firsts, columns]

        def is_like_first(middles: Array) -> Array:
            return self.taken(middles)[np.arange(len(middles)), columns] == way

        return bisect(rows[firsts], rows[seconds], is_like_first)

    def _table(self, roots: Sequence[Node], rows: Array) -> Array:
        table = np.empty((len(rows), len(roots)))
        for column, values in enumerate(floats.evaluate(roots, dict(zip(self._inputs, rows.T)))):
            table[:, column] = values
        return np.nan_to_num(table)


def _choice(node: Node) -> Node | None:
    """Returns a node whose value changes where this one jumps, bends or fails, or None."""
    match node.operation:
        case "lt" | "le" | "isnan" | "floor" | "round" | "floordiv":
            return node
        case "eq" | "min" | "max":
            return apply("lt", *node.arguments)
        case "mod" | "fmod":
            return apply("floordiv", *node.arguments)
        case "abs" | "atan2" | "sqrt" | "log":
            return node.arguments[0] < 0
        case "copysign" | "div":
            return node.arguments[1] < 0
    return None


def with_first_rounds(roots: Sequence[Node]) -> list[Node]:
    """Returns the roots and the first round of each of their loops, to expose its branches."""
    calls = {(node.detail[0], node.arguments) for node in in_order(roots) if node.operation == LOOP}
    found = list(roots)
    for loop, initial in sorted(calls, key=lambda call: call[0].place):
        body = [loop.stop, *loop.results, *loop.following]
        found += with_first_rounds(substitute(body, dict(zip(loop.variables, initial))))
    return found


def bisect(first: Array, second: Array, is_like_first: Callable[[Array], Array]) -> Probes:
    """Moves each pair of rows together, so that it always has one row of each kind."""
    if len(first) == 0:
        return Probes(np.vstack([first, second]), np.vstack([first, second]))

    def narrowed(first: Array, second: Array, middle: Array) -> tuple[Array, Array]:
        is_first = is_like_first(middle)[:, None]
        return np.where(is_first, middle, first), np.where(is_first, second, middle)

    for _ in range(_HALVINGS):
        first, second = narrowed(first, second, (first + second) / 2)
    ordinary = np.vstack([first, second])
    # Halving the distance would never reach a number such as 0 itself. Halving the count of
    # floats in between leaves two neighbours after as many steps as a float has bits.
    for _ in range(64):
        first, second = narrowed(first, second, _middle_floats(first, second))
    return Probes(ordinary, np.vstack([first, second]))


def _middle_floats(first: Array, second: Array) -> Array:
    """Returns the floats that have equally many others between themselves and either end."""

    def ordered(bits: Array) -> Array:
        """Turns a float's bits into an integer that sorts as the float does, or back."""
        return np.where(bits < 0, _SIGN - bits, bits)

    low = ordered(np.ascontiguousarray(first).view(np.int64))
    high = ordered(np.ascontiguousarray(second).view(np.int64))
    # This is (low + high) // 2, whose sum could overflow.
    middle = (low >> 1) + (high >> 1) + (low & high & 1)
    return ordered(middle).view(np.float64)


def edge(rows: Array, is_safe: Callable[[Array], Array], rng: np.random.Generator) -> Probes:
    """Returns probes where the safe set ends, between rows inside it and rows outside."""
    is_inside = is_safe(rows)
    has_both_sides = is_inside.any() and not is_inside.all()
    count = _EDGE_PAIRS if has_both_sides else 0
    inside = rng.choice(np.flatnonzero(is_inside), count)
    outside = rng.choice(np.flatnonzero(~is_inside), count)
    return bisect(rows[inside], rows[outside], is_safe)


def visited(system: System, rng: np.random.Generator) -> Array:
    """Returns rows with episodes' starts and the system's samples, or else with the origin."""
    plant = exact_system_of(system)
    states = [np.zeros((1, plant.state_size))]
    # Parameters that break an assumption may leave no safe start.
    with contextlib.suppress(ValueError):
        states = [first_states(plant, rng, _STARTS)]
        states.append(plant.sample(rng, _STARTS))
    count = sum(map(len, states))
    axes = len(system.control_low)
    # A robust model's state ends in the pending controls.
    steps = 1 + (system.state_size - plant.state_size) // axes
    controls = [plant.to_controls(rng.uniform(-1.2, 1.2, (count, axes))) for _ in range(steps)]
    rows = np.hstack([np.vstack(states), *controls])
    return rows[np.isfinite(rows).all(axis=1)]


def far_from(rows: Array, coordinates: int, rng: np.random.Generator) -> Array:
    """Returns rows with some of their first `coordinates` moved, by distances of every size."""
    far = rows[rng.integers(len(rows), size=_FAR)]
    shape = (_FAR, coordinates)
    is_moved = rng.random(shape) < rng.uniform(0.2, 1, (_FAR, 1))
    distances = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-2, _FARTHEST, shape)
    far[:, :coordinates] += is_moved * distances
    return far
