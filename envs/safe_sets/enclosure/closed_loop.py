"""One step of the plant under the backup controller, with all four kinds of error, as a graph.

Its *coordinates* are the true state and the pending controls, as far as the margin depends on them.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ....compiler.symbolic import floats
from ....compiler.symbolic.affine import require_enclosable
from ....compiler.symbolic.graph import (
    Node,
    clipped,
    constant,
    dependencies,
    in_order,
    substitute,
    variable,
    variables_of,
)
from ...compiled_system import CompiledSystem
from ...system import Array
from ...tracing.traced import Function, Traced
from ...uncertainty import Uncertainty

_SHRUNK = 0.25
_DIFFERENCE = 1e-6
_LEAST_MEMORY = 3
_USUAL_MEMORY = 12
_FOR_DELAY = 9
"""A box forgets that a pending control will undo an error. A saturated backup needs about this
many steps to make up for that."""
_MOST_NUMBERS = 600
"""The most numbers in a zonotope. Numba takes about half a minute to compile that many."""


class ClosedLoop:
    def __init__(self, system: CompiledSystem, bounds: Uncertainty, rest: Array) -> None:
        """`rest` is a state and pending controls at which the backup ends up without errors."""
        exact = Traced(system)
        state = exact.state
        self.control = exact.control
        axes = len(self.control)
        pending = [variable("pending", at) for at in range(bounds.delay * axes)]
        queue = [pending[at : at + axes] for at in range(0, len(pending), axes)]
        self.row = [*state, *pending]
        """The variables of a robust model's state."""

        self.errors: list[Node] = []
        """Variables within ±1, each of which stands for one error in one step."""
        self.constants: dict[str, float] = {}
        """The bounds and limits, which kernels read from the model's record."""
        self.noise = dict(zip(state, self._bounds("noise", bounds.noise)))
        # A pickled model has its record's fields by name, so these keep theirs.
        self.disturbance = dict(zip(state, self._bounds("push", bounds.disturbance)))
        low, high = system.limits
        self.limits = list(zip(self._named("low", low), self._named("high", high)))

        # The backup controller acts on the state that the exact model predicts.
        step = _function(exact, "step")
        self.predicted: Sequence[Node] = state
        """The model's state for when the next control acts."""
        for controls in queue:
            self.predicted = step.at(*self.predicted, *controls).outputs
        self.predicted_next = step.at(*self.predicted, *self.control).outputs
        wanted = _function(exact, "evasive").at(*self.predicted).outputs
        self.backup = [clipped(control, *limits) for control, limits in zip(wanted, self.limits)]
        measured = {
            coordinate: coordinate + self._error(bound)
            for coordinate, bound in self.noise.items()
            if bound.value
        }
        self.noisy_backup = substitute(self.backup, measured)

        # The plant has other parameters, and takes the oldest control in the queue.
        plant = _function(Traced(system, self._true_parameters(system, bounds)), "step")
        acting, *waiting = *queue, self.control
        moved = plant.at(*state, *acting).outputs
        still_pending = [axis for control in waiting for axis in control]
        self.following = dict(zip(self.row, [*moved, *still_pending]))
        """Each coordinate after a step, but for the disturbance, if `control` is chosen now."""
        self.margin = _function(exact, "margin").output

        feedback = dict(zip(self.control, self.noisy_backup))
        self._closed = dict(zip(self.row, substitute(list(self.following.values()), feedback)))
        """The same if the backup controller chooses."""
        self.coordinates = self._relevant()
        self.used_controls = variables_of(self.following[node] for node in self.coordinates)
        closed_step = [self._closed[node] for node in self.coordinates]
        require_enclosable([self.margin, *self.backup, *self.predicted_next, *closed_step])
        self.integrators = [node for node in self.coordinates if self._only_adds_up(node)]
        """The coordinates on which no step depends, and to which each step adds something."""
        self.memory = self._memory(rest, _LEAST_MEMORY + _FOR_DELAY * bounds.delay)
        """For how many steps an error is followed exactly. A shorter memory is only more timid."""

    def _memory(self, rest: Array, least: int) -> int:
        """Chooses for how many steps to follow an error, before it is put into a box.

        These are the fewest steps after which the feedback at rest has shrunk any box to
        `_SHRUNK`, or after which a box shrinks about as fast as the set in it.
        """
        jacobian = self._jacobian_at(rest)
        most = max(_MOST_NUMBERS // max(len(self.coordinates), 1) ** 2, 1)
        decay = _spectral_radius(jacobian)
        if decay > 0.999:
            return min(most, max(least, _USUAL_MEMORY))
        for steps in range(least, most):
            boxed = np.abs(np.linalg.matrix_power(jacobian, steps))
            if _spectral_radius(boxed) <= max(_SHRUNK, decay ** (0.9 * steps)):
                return steps
        return most

    def _jacobian_at(self, rest: Array) -> Array:
        """Returns the closed loop's Jacobian without the integrators, by forward differences."""
        core = [node for node in self.coordinates if node not in self.integrators]
        # There is one case for a change in each coordinate, and a last one with no change.
        cases = len(core) + 1
        inputs = dict(zip(self.row, rest)) | dict.fromkeys(self.errors, 0.0)
        for node, is_changed in zip(core, np.eye(len(core), cases)):
            inputs[node] = inputs[node] + _DIFFERENCE * is_changed
        moved = np.empty((len(core), cases))
        for row, values in enumerate(
            floats.evaluate([self._closed[node] for node in core], inputs)
        ):
            moved[row] = values
        return np.nan_to_num((moved[:, :-1] - moved[:, -1:]) / _DIFFERENCE)

    def _named(self, kind: str, values: Iterable[float]) -> list[Node]:
        """Returns the values as constants that are read from the record, and notes them for it."""
        named = {f"enclosed_{kind}_{at}": float(value) for at, value in enumerate(values)}
        self.constants |= named
        return [constant(value, name) for name, value in named.items()]

    def _bounds(self, kind: str, values: Sequence[float]) -> list[Node]:
        """Does the same, but a bound of 0 is a plain 0, which drops out of the graph."""
        return [bound if bound.value else constant(0) for bound in self._named(kind, values)]

    def _error(self, bound: Node) -> Node:
        """Returns a new unknown within ±bound."""
        self.errors.append(variable("error", len(self.errors)))
        return bound * self.errors[-1]

    def _true_parameters(self, system: CompiledSystem, bounds: Uncertainty) -> dict[str, Node]:
        """Returns the parameters with errors. A new one in each step covers a constant one too."""
        shares = self._named("share", list(bounds.parameters.values()))
        return {
            name: constant(system.record[name][0], name) * (1 + self._error(share))
            for name, share in zip(bounds.parameters, shares)
        }

    def _relevant(self) -> list[Node]:
        """Returns the variables of the row on which the margin depends, now or later."""

        def updates(at: int) -> list[Node]:
            # A control that is given can matter where the backup's does not.
            return [self._closed[self.row[at]], self.following[self.row[at]]]

        return [self.row[at] for at in dependencies([self.margin], self.row, updates)]

    def _only_adds_up(self, coordinate: Node) -> bool:
        """Whether a step adds something to the coordinate, and reads it for nothing else."""
        terms = list(_terms(self._closed[coordinate]))
        others = [term for sign, term in terms if (sign, term) != (1, coordinate)]
        others += [self._closed[other] for other in self.coordinates if other is not coordinate]
        return terms.count((1, coordinate)) == 1 and coordinate not in variables_of(others)

    def direction(self, coordinate: Node) -> int:
        """Returns 1 if the margin never falls as the coordinate rises, and −1 if it never rises.

        It returns 0 if neither can be shown, or if the margin does not read the coordinate.
        """
        # Each node gets the signs that its slope in the coordinate may have.
        signs: dict[Node, set[int]] = {coordinate: {1}}
        for node in in_order([self.margin], signs):
            signs[node] = set()
            for argument, outer_signs in zip(node.arguments, _monotonicity(node)):
                signs[node] |= {outer * inner for outer in outer_signs for inner in signs[argument]}
        if len(signs[self.margin]) != 1:
            return 0
        (sign,) = signs[self.margin]
        return sign


def _function(traced: Traced, role: str) -> Function:
    """Returns a role's graph with plain extremes, whose affine forms keep a NaN by themselves."""
    return traced.function(role).with_plain_extremes()


def _spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


def _monotonicity(node: Node) -> list[set[int]]:
    """Returns for each argument the signs that the node's slope in it may have."""
    match node.operation:
        case "add" | "min" | "max":
            return [{1}, {1}]
        case "sub":
            return [{1}, {-1}]
        case "neg":
            return [{-1}]
        case "mul":
            first, second = node.arguments
            return [_signs_of(second), _signs_of(first)]
        case "div":
            return [_signs_of(node.arguments[1]), {1, -1}]
    return [{1, -1}] * len(node.arguments)


def _signs_of(factor: Node) -> set[int]:
    if factor.value is None:
        return {1, -1}
    return {1} if factor.value > 0 else {-1}


def _terms(node: Node, sign: int = 1) -> Iterator[tuple[int, Node]]:
    """Yields the terms of a sum, each with its sign."""
    if node.operation not in ("add", "sub"):
        yield sign, node
        return
    yield from _terms(node.arguments[0], sign)
    yield from _terms(node.arguments[1], sign if node.operation == "add" else -sign)
