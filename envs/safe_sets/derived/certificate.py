"""The certificate of a terminal set E = {s : |W (s − r)| ≤ 1}. Nothing else here is trusted.

Affine forms enclose one step of the closed loop over all of E, rounding included:

    f(s) − r  ∈  c + J (s − r) ± e

So W (f(s) − r) = M z + Σ gᵢ tᵢ for some |z| ≤ 1 and |tᵢ| ≤ 1. Here M is W J W⁻¹, and the gᵢ are
W c and the columns of W diag(e). By the Cauchy–Schwarz inequality, that sum's length is at most

    ‖ [ M / √α₀   g₁ / √α₁   g₂ / √α₂   … ] ‖

for any positive weights α that add up to 1. If that *growth* is below 1, the backup controller
never leaves E. The same forms bound the margin in E from below.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....compiler.symbolic.affine import Form, OverEllipsoid, total
from ....compiler.symbolic.graph import ONE, ZERO, Node, as_node, clipped
from ....compiler.symbolic.python import to_kernel
from ...compiled.backup import Backup
from ...compiled.roles import Functions
from ...system import Array
from ...tracing.traced import Function, Traced

_SLACK = 1e-6
_WORST_CONDITION = 1e6
"""Up to this condition number, the slack covers the rounding of the matrices' own arithmetic."""
_WEIGHTS_OF_ERRORS = np.geomspace(1e-6, 0.9, 25)
"""The values of 1 − α₀ that are tried. Each gives a true bound."""


class Certificate(NamedTuple):
    growth: float
    lowest_margin: float
    jacobian: Array
    """The matrix J of the formula above."""

    def holds_for(self, backup: Backup) -> bool:
        return self.growth < 1 and self.lowest_margin >= backup.floor > 0


def _offsets(traced: Traced, backup: Backup) -> list[Node]:
    """Returns s − r, for the coordinates that matter."""
    return [traced.state[at] - rest for at, rest in zip(backup.coordinates, backup.rest)]


def _matrix_times(matrix: Sequence[Sequence[float]], vector: list[Node]) -> list[Node]:
    return [total(entry * node for entry, node in zip(row, vector) if entry) for row in matrix]


def controls_of(traced: Traced, backup: Backup) -> list[Node]:
    """Returns the backup controller as a graph. This very graph is both certified and run."""
    if backup.gain:
        offsets = zip(_offsets(traced, backup), *backup.caps)
        capped = [clipped(offset, -below, above) for offset, below, above in offsets]
        zones = zip(capped, backup.dead_zones)
        excesses = [error - clipped(error, -width, width) for error, width in zones]
        terms = capped + [excesses[first] * capped[second] for first, second in backup.pairs]
        feedback = _matrix_times(np.hstack([backup.gain, backup.pair_gain]).tolist(), terms)
        wanted = [hold - part for hold, part in zip(backup.hold, feedback)]
    else:
        wanted = list(traced.function("evasive").outputs)
    limits = zip(wanted, *(side.tolist() for side in traced.system.limits))
    return [clipped(control, low, high) for control, low, high in limits]


def functions_of(traced: Traced, backup: Backup) -> Functions:
    """Returns the kernels that a system gains from this backup, by their roles."""
    squares = (part * part for part in _matrix_times(backup.shape, _offsets(traced, backup)))
    state = {"state": traced.state}
    return {
        "evasive": to_kernel("backup", state, controls_of(traced, backup)),
        "settled": to_kernel("is_in_terminal_set", state, total(squares) <= 1),
        "floor": to_kernel("floor", state, as_node(backup.floor)),
    }


def certify(traced: Traced, backup: Backup) -> Certificate:
    """Bounds the growth in a step and the margin, over all of the backup's terminal set."""
    shape = np.array(backup.shape)
    rest = np.array(backup.rest)
    state = [traced.state[at] for at in backup.coordinates]
    # The set is a little larger than E, since the test for E rounds too.
    axes = np.linalg.inv(shape) * (1 + _SLACK)
    generators = [dict(zip(state, map(as_node, axis))) for axis in axes.T]
    arithmetic = OverEllipsoid(state, generators)
    forms = {
        node: Form(as_node(centre), {node: ONE}, ZERO, arithmetic.radii[node] + abs(centre))
        for node, centre in zip(state, backup.rest)
    }

    def enclosed(roots: Sequence[Node]) -> list[Form]:
        plain = Function((), tuple(roots)).with_plain_extremes().outputs
        return arithmetic.evaluate(plain, forms)

    # Enclose the controls over the set, and then the step that they drive.
    limits = zip(traced.control, enclosed(controls_of(traced, backup)), *traced.system.limits)
    for control, form, low, high in limits:
        # A control is rounded to an action and back.
        forms[control] = form._replace(size=form.size + float(abs(low) + abs(high)), ends=None)
    following = enclosed([traced.function("step").outputs[at] for at in backup.coordinates])
    centres = np.array([form.centre.value for form in following])
    jacobian = np.array([[form.slopes.get(s, ZERO).value for s in state] for form in following])
    errors = np.array([arithmetic.loose(form).value for form in following])
    (margin,) = enclosed(traced.function("margin").outputs)

    growth = np.inf
    is_tame = np.linalg.cond(shape / np.linalg.norm(shape, axis=0)) < _WORST_CONDITION
    if is_tame:
        segments = np.column_stack([shape @ (centres - rest), shape * errors])
        growth = longest_sum(shape @ jacobian @ axes, segments)
    return Certificate(growth + _SLACK, arithmetic.ends(margin)[0].value, jacobian)


def longest_sum(matrix: Array, segments: Array) -> float:
    """Returns a bound on |M z + Σ gᵢ tᵢ|, where the gᵢ are the columns of `segments`.

    Adding up the lengths would be simpler. But errors mostly act where the controller is quick to
    undo them, and this bound sees that. It certifies sets that are twice as wide.
    """
    lengths = np.linalg.norm(segments, axis=0)
    if not np.isfinite([np.linalg.norm(matrix), lengths.sum()]).all():
        return np.inf
    is_used = lengths > 0
    shares = lengths[is_used] / lengths.sum()
    bounds = []
    for weight in _WEIGHTS_OF_ERRORS:
        blocks = matrix / np.sqrt(1 - weight), segments[:, is_used] / np.sqrt(weight * shares)
        bounds.append(np.linalg.norm(np.hstack(blocks), 2))
    return float(min(bounds))
