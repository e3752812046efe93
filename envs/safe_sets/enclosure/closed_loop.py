"""One step of the plant under the backup controller, with all four kinds of error, as a graph.

Its *coordinates* are the true state and the pending controls, as far as the margin depends on them.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ....compiler.symbolic import floats
from ....compiler.symbolic.affine import require_enclosable
from ....compiler.symbolic.graph import (
    Node,
    apply,
    constant,
    in_order,
    substitute,
    variable,
    variables_of,
)
from ...compiled_system import CompiledSystem
from ...system import Array
from ...tracing.traced import Function, Traced
from ...uncertainty import Uncertainty

_SHRUNK, _NUDGE = 0.25, 1e-6
_LEAST_MEMORY, _USUAL_MEMORY = 3, 12
_FOR_DELAY = 9
"""A box forgets that a pending control will undo an error. A saturated backup needs about this
many steps to make up for that."""
_MOST_NUMBERS = 600
"""In a zonotope. Numba takes about half a minute to compile that many."""


class ClosedLoop:
    def __init__(self, system: CompiledSystem, bounds: Uncertainty, rest: Array) -> None:
        """`rest` is a state and pending controls at which the backup ends up without errors."""
        exact = Traced(system)
        self.errors: list[Node] = []
        """Variables within ±1, each of which stands for one error in one step."""
        self.constants: dict[str, float] = {}
        state = exact.state
        self.control = exact.control
        axes = len(self.control)
        step = _function(exact, "step")
        pending = [variable("pending", at) for at in range(bounds.delay * axes)]
        self.row = [*state, *pending]
        queue = [pending[at : at + axes] for at in range(0, len(pending), axes)]
        self.noise = dict(zip(state, self._bounds("noise", bounds.noise)))
        self.pushes = dict(zip(state, self._bounds("push", bounds.disturbance)))
        self.limits = list(
            zip(*(self._named(n, side) for n, side in zip(("low", "high"), system.limits)))
        )

        predicted: Sequence[Node] = state
        for controls in queue:
            predicted = step.at(*predicted, *controls).outputs
        self.predicted = predicted
        """The model's state for when the next control acts."""
        self.predicted_next = step.at(*predicted, *self.control).outputs
        unclipped = _function(exact, "evasive").at(*predicted).outputs
        self.backup = [
            apply("min", apply("max", control, low), high)
            for control, (low, high) in zip(unclipped, self.limits)
        ]
        measured = {
            coordinate: coordinate + self._error(bound)
            for coordinate, bound in self.noise.items()
            if bound.value
        }
        self.noisy_backup = substitute(self.backup, measured)

        plant = _function(Traced(system, self._true_parameters(system, bounds)), "step")
        acting, *waiting = *queue, self.control
        moved = plant.at(*state, *acting).outputs
        self.following = dict(
            zip(self.row, [*moved, *(control for axes in waiting for control in axes)])
        )
        """Each coordinate after a step, but for the disturbance, if `control` is chosen now."""
        self.margin = _function(exact, "margin").output

        closed = substitute(
            list(self.following.values()), dict(zip(self.control, self.noisy_backup))
        )
        self._closed = dict(zip(self.row, closed))
        self.coordinates = self._relevant()
        self.used_controls = variables_of(
            self.following[coordinate] for coordinate in self.coordinates
        )
        require_enclosable(
            [
                self.margin,
                *self.backup,
                *self.predicted_next,
                *(self._closed[coordinate] for coordinate in self.coordinates),
            ]
        )
        self.integrators = [
            coordinate for coordinate in self.coordinates if self._only_adds_up(coordinate)
        ]
        """The coordinates on which no step depends, and to which each step adds something."""
        self.memory = self._memory(rest, _LEAST_MEMORY + _FOR_DELAY * bounds.delay)
        """For how many steps an error is followed exactly. A shorter memory is only more timid."""

    def _memory(self, rest: Array, least: int) -> int:
        """The fewest steps after which the feedback at rest has shrunk any box to `_SHRUNK`,
        or after which a box shrinks about as fast as the set in it."""
        core = [coordinate for coordinate in self.coordinates if coordinate not in self.integrators]
        inputs = dict(zip(self.row, rest)) | dict.fromkeys(self.errors, 0.0)
        inputs |= {
            coordinate: inputs[coordinate] + _NUDGE * row
            for coordinate, row in zip(core, np.eye(len(core), len(core) + 1))
        }
        values = floats.evaluate([self._closed[coordinate] for coordinate in core], inputs)
        moved = np.array([np.broadcast_to(column, len(core) + 1) for column in values]).reshape(
            -1, len(core) + 1
        )
        jacobian = np.nan_to_num((moved[:, :-1] - moved[:, -1:]) / _NUDGE)
        most = max(_MOST_NUMBERS // max(len(self.coordinates), 1) ** 2, 1)
        if (decay := _spectral_radius(jacobian)) > 0.999:
            return min(most, max(least, _USUAL_MEMORY))
        for steps in range(least, most):
            boxed = np.abs(np.linalg.matrix_power(jacobian, steps))
            if _spectral_radius(boxed) <= max(_SHRUNK, decay ** (0.9 * steps)):
                return steps
        return most

    def _named(self, kind: str, values: Iterable[float]) -> list[Node]:
        named = {f"enclosed_{kind}_{at}": float(value) for at, value in enumerate(values)}
        self.constants |= named
        return [constant(value, name) for name, value in named.items()]

    def _bounds(self, kind: str, values: Sequence[float]) -> list[Node]:
        return [bound if bound.value else constant(0) for bound in self._named(kind, values)]

    def _error(self, bound: Node) -> Node:
        self.errors.append(variable("error", len(self.errors)))
        return bound * self.errors[-1]

    def _true_parameters(self, system: CompiledSystem, bounds: Uncertainty) -> dict[str, Node]:
        """The parameters with their errors. A new error in each step covers a constant one too."""
        shares = self._named("share", list(bounds.parameters.values()))
        return {
            name: constant(system.record[name][0], name) * (1 + self._error(share))
            for name, share in zip(bounds.parameters, shares)
        }

    def _relevant(self) -> list[Node]:
        found: list[Node] = []
        while True:
            used = variables_of([self.margin, *(self._closed[coordinate] for coordinate in found)])
            # A control that is given can matter where the backup's does not.
            used |= variables_of(self.following[coordinate] for coordinate in found)
            if found == (more := [coordinate for coordinate in self.row if coordinate in used]):
                return found
            found = more

    def _only_adds_up(self, coordinate: Node) -> bool:
        terms = list(_terms(self._closed[coordinate]))
        others = [term for sign, term in terms if (sign, term) != (1, coordinate)]
        others += [self._closed[other] for other in self.coordinates if other is not coordinate]
        return terms.count((1, coordinate)) == 1 and coordinate not in variables_of(others)

    def direction(self, coordinate: Node) -> int | None:
        """1 if the margin never falls as the coordinate rises, −1 if it never rises, else None."""
        signs: dict[Node, set[int]] = {coordinate: {1}}
        for node in in_order([self.margin], signs):
            pairs = zip(node.arguments, _monotonicity(node))
            signs[node] = {
                outer * inner
                for argument, outers in pairs
                for inner in signs[argument]
                for outer in outers
            }
        return next(iter(signs[self.margin])) if len(signs[self.margin]) == 1 else None


def _function(traced: Traced, role: str) -> Function:
    """An affine form of a minimum or maximum keeps a NaN on either side by itself."""
    return traced.function(role).with_plain_extremes()


def _spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


def _monotonicity(node: Node) -> list[set[int]]:
    """For each argument, whether the node rises with it, falls, or may do both."""
    rises, falls, both = {1}, {-1}, {1, -1}
    if node.operation in ("mul", "div"):
        factors = [factor.value for factor in node.arguments[::-1]]
        signs = [both if factor is None else rises if factor > 0 else falls for factor in factors]
        return signs if node.operation == "mul" else [signs[0], both]
    usual = {"sub": [rises, falls], "neg": [falls]} | dict.fromkeys(
        ("add", "min", "max"), [rises] * 2
    )
    return usual.get(node.operation, [both] * len(node.arguments))


def _terms(node: Node, sign: int = 1) -> Iterator[tuple[int, Node]]:
    if node.operation not in ("add", "sub"):
        yield sign, node
        return
    yield from _terms(node.arguments[0], sign)
    yield from _terms(node.arguments[1], sign if node.operation == "add" else -sign)
