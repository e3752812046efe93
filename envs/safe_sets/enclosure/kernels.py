"""A derived robust model's kernels: the lowest margin over an enclosure, and the backup."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ....compiler.kernels.arrays import Array, Record, Row, store
from ....compiler.kernels.jit import kernel
from ....compiler.symbolic.affine import ROUNDING
from ....compiler.symbolic.graph import Node, all_of, apply, constant, variable
from ....compiler.symbolic.python import to_kernel
from .closed_loop import ClosedLoop
from .zonotope import Layout, Zonotope

Kernel = Callable[..., Any]
TERMINAL = "box_low", "box_high", "reach_low", "reach_high", "drift_low", "drift_high"
"""The fields of `p` that describe the terminal set, with a number for each coordinate."""


def field(kind: str, index: int) -> str:
    return f"enclosed_{kind}_{index}"


def kernels_for(loop: ClosedLoop, barrier: Kernel, features: Kernel) -> dict[str, Kernel]:
    """Returns the model's kernels by role. `barrier` and `features` are the exact system's."""
    layout = Layout(loop)
    row = loop.row
    control = loop.control
    low = [variable("low", at) for at in range(len(loop.coordinates))]
    high = [variable("high", at) for at in range(len(loop.coordinates))]
    index = variable("index", 0)
    steps_left = variable("steps_left", 0)
    now = layout.general
    measured = Zonotope.box(loop, {node: node for node in loop.coordinates}, loop.noise)
    after_control = measured.after_step(control)

    parts = {
        # These give a control or a state.
        "backup": to_kernel("backup", {"row": row}, loop.backup),
        "vary": to_kernel("vary", {"control": control, "index": index}, _at_limit(loop, index)),
        "predict": to_kernel("predict", {"row": row, "control": control}, loop.predicted_next),
        # These give a zonotope.
        "around": to_kernel("around", {"row": row}, layout.numbers(measured)),
        "first": to_kernel(
            "first", {"row": row, "control": control}, layout.numbers(after_control)
        ),
        "advance": layout.kernel("advance", layout.numbers(now.after_step())),
        "of_box": to_kernel(
            "of_box", {"low": low, "high": high}, layout.numbers(_box(loop, low, high))
        ),
        # These say something of a zonotope.
        "margin_of": layout.kernel("margin_of", now.lowest_margin()),
        "has_arrived": layout.kernel("has_arrived", _has_arrived(loop, now)),
        "beyond": layout.kernel("beyond", _beyond(loop, now, steps_left), steps_left=steps_left),
        "hull": layout.kernel("hull", now.hull()),
    }
    measure = to_kernel("measure", {"row": row}, row[: len(loop.predicted)])
    predict = to_kernel("predict", {"row": row}, loop.predicted)
    exact = {"exact_barrier": _after(measure, barrier), "features": _after(predict, features)}
    return exact | _assembled(len(control), barrier=barrier, **parts)


def _at_limit(loop: ClosedLoop, index: Node) -> list[Node]:
    """Returns the control with axis k at its lower limit for index 2k, or its upper for 2k + 1."""
    varied = []
    for axis, (usual, (least, most)) in enumerate(zip(loop.control, loop.limits)):
        unless_lower = apply("where", index.equals(2 * axis + 1), most, usual)
        varied.append(apply("where", index.equals(2 * axis), least, unless_lower))
    return varied


@functools.cache
def _after(first: Kernel, second: Kernel) -> Kernel:
    return kernel(lambda p, row: second(p, first(p, row)))


def _box(loop: ClosedLoop, low: Sequence[Node], high: Sequence[Node]) -> Zonotope:
    """Returns the box between two corners, a little wider for the rounding of its centre."""
    centre = {coordinate: (a + b) / 2 for coordinate, a, b in zip(loop.coordinates, low, high)}
    radii = {
        coordinate: (b - a) / 2 + ROUNDING * (abs(a) + abs(b))
        for coordinate, a, b in zip(loop.coordinates, low, high)
    }
    return Zonotope.box(loop, centre, radii)


def _terminal(kind: str, loop: ClosedLoop) -> list[Node]:
    # The values here play no part: a kernel reads them from `p`.
    return [constant(1, field(kind, at)) for at in range(len(loop.coordinates))]


def _has_arrived(loop: ClosedLoop, now: Zonotope) -> Node:
    """Returns the test that the zonotope is in the terminal set's box."""
    hull = now.hull()
    count = len(loop.coordinates)
    box_low = _terminal("box_low", loop)
    box_high = _terminal("box_high", loop)
    return all_of(
        (hull[at] >= box_low[at]) & (hull[count + at] <= box_high[at])
        for at, coordinate in enumerate(loop.coordinates)
        if coordinate not in loop.integrators
    )


def _beyond(loop: ClosedLoop, now: Zonotope, steps_left: Node) -> Node:
    """Returns the lowest margin in all that can follow, from a zonotope in the terminal set."""

    def farthest(side: str, corner: list[Node], outwards: float) -> list[Node]:
        reaches = _terminal(f"reach_{side}", loop)
        drifts = _terminal(f"drift_{side}", loop)
        ends = []
        for coordinate, end, reach, drift in zip(loop.coordinates, corner, reaches, drifts):
            if coordinate in loop.integrators:
                ends.append(end + reach + steps_left * (drift + outwards * abs(end)))
            else:
                # Times 0, the present end adds nothing unless it is NaN.
                ends.append(reach + 0 * end)
        return ends

    hull = now.hull()
    count = len(loop.coordinates)
    low = farthest("low", hull[:count], -ROUNDING)
    high = farthest("high", hull[count:], ROUNDING)
    return _box(loop, low, high).lowest_margin()


@functools.cache
def _assembled(
    axes: int,
    *,
    backup: Kernel,
    barrier: Kernel,
    vary: Kernel,
    predict: Kernel,
    around: Kernel,
    first: Kernel,
    advance: Kernel,
    margin_of: Kernel,
    has_arrived: Kernel,
    beyond: Kernel,
    hull: Kernel,
    of_box: Kernel,
) -> dict[str, Kernel]:
    """Builds the model's kernels around the parts that were generated from its graph."""

    def lowest_margin(p: Record, row: Row, control: Row, count: int) -> float:
        """Bounds the margin once `count` controls have acted, and ever after if `control` is one.

        Each test is written so that a NaN becomes the result, which `min` would drop.
        """
        # The first step takes `control` into the queue, and the later ones the backup's.
        zonotope = first(p, row, control) if count else around(p, row)
        is_only_pending = count <= p.pending_steps
        last = count if is_only_pending else p.enclosed_steps
        lowest = math.inf
        for step in range(min(count, 1), last + 1):
            if step >= count:
                now = margin_of(p, zonotope)
                if not now >= lowest:
                    lowest = now
                if is_only_pending or not lowest >= 0:
                    return lowest - p.enclosed_reserve
                if p.enclosed_has_terminal and has_arrived(p, zonotope):
                    steps_left = 0.0 if p.enclosed_for_ever else 1.0 * (last - step)
                    later = beyond(p, zonotope, steps_left)
                    if not later >= lowest:
                        lowest = later
                    return lowest - p.enclosed_reserve
            zonotope = advance(p, zonotope)
        if p.enclosed_for_ever:
            # It has not reached the terminal set, so nothing is known of the later steps.
            return -1.0
        return lowest - p.enclosed_reserve

    bound = kernel(lowest_margin, forceinline=False)

    @kernel
    def evasive(p: Record, row: Row) -> Row:
        """Returns the backup's control, or one at a limit that renews a finite guarantee."""
        usual = best = backup(p, row)
        if not p.enclosed_for_ever:
            highest = bound(p, row, usual, p.pending_steps + 1)
            if not highest >= 0:
                # A control that only puts off the worst until after the horizon is no better.
                exact = barrier(p, predict(p, row, usual))
                for index in range(2 * axes):
                    other = vary(p, usual, 1.0 * index)
                    if not barrier(p, predict(p, row, other)) >= exact:
                        continue
                    value = bound(p, row, other, p.pending_steps + 1)
                    if value >= -p.enclosed_reserve and not value <= highest:
                        best = other
                        highest = value
        return best

    @kernel
    def hulls(record: Array, low: Array, high: Array, steps: int) -> Array:
        """Returns the boxes around all trajectories from a box: (steps + 1, 2, coordinates)."""
        zonotope = of_box(record[0], low, high)
        found = np.empty((steps + 1, 2 * len(low)))
        for step in range(steps + 1):
            store(found[step], hull(record[0], zonotope))
            zonotope = advance(record[0], zonotope)
        return found.reshape((steps + 1, 2, len(low)))

    @kernel
    def terminal_margins(record: Array, points: Array) -> Array:
        p = record[0]
        found = np.empty(len(points))
        for row in range(len(points)):
            found[row] = beyond(p, of_box(p, points[row], points[row]), 0.0)
        return found

    return {
        "backup": backup,
        "evasive": evasive,
        "lowest_margin": bound,
        "hulls": hulls,
        "terminal_margins": terminal_margins,
    }
