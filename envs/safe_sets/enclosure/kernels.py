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
    """`barrier` and `features` are the exact system's."""
    layout = Layout(loop)
    coordinates = loop.coordinates
    now, row, control = layout.general, loop.row, loop.control
    measured = Zonotope.box(
        loop, {coordinate: coordinate for coordinate in coordinates}, loop.noise
    )
    low, high = ([variable(side, at) for at in range(len(coordinates))] for side in ("low", "high"))
    index = variable("index", 0)
    steps_left = variable("steps_left", 0)
    # Index 2k puts axis k at its lower limit, and 2k + 1 at its upper one.
    varied = []
    for axis, (usual, (least, most)) in enumerate(zip(control, loop.limits)):
        unless_lower = apply("where", index.equals(2 * axis + 1), most, usual)
        varied.append(apply("where", index.equals(2 * axis), least, unless_lower))
    parts = {
        "backup": to_kernel("backup", {"row": row}, loop.backup),
        "vary": to_kernel("vary", {"control": control, "index": index}, varied),
        "predict": to_kernel("predict", {"row": row, "control": control}, loop.predicted_next),
        "around": to_kernel("around", {"row": row}, layout.numbers(measured)),
        "first": to_kernel(
            "first", {"row": row, "control": control}, layout.numbers(measured.after_step(control))
        ),
        "advance": layout.kernel("advance", layout.numbers(now.after_step())),
        "margin_of": layout.kernel("margin_of", now.lowest_margin()),
        "has_arrived": layout.kernel("has_arrived", _has_arrived(loop, now)),
        "beyond": layout.kernel("beyond", _beyond(loop, now, steps_left), steps_left=steps_left),
        "hull": layout.kernel("hull", now.hull()),
        "of_box": to_kernel(
            "of_box", {"low": low, "high": high}, layout.numbers(_box(loop, low, high))
        ),
    }
    measure = to_kernel("measure", {"row": row}, row[: len(loop.predicted)])
    predict = to_kernel("predict", {"row": row}, loop.predicted)
    exact = {"exact_barrier": _after(measure, barrier), "features": _after(predict, features)}
    return exact | _assembled(len(control), barrier=barrier, **parts)


@functools.cache
def _after(first: Kernel, second: Kernel) -> Kernel:
    return kernel(lambda p, row: second(p, first(p, row)))


def _box(loop: ClosedLoop, low: Sequence[Node], high: Sequence[Node]) -> Zonotope:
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
    hull = now.hull()
    count = len(loop.coordinates)
    box = _terminal("box_low", loop), _terminal("box_high", loop)
    sides = zip(loop.coordinates, hull, hull[count:], *box)
    inside = (
        (low >= least) & (high <= most)
        for coordinate, low, high, least, most in sides
        if coordinate not in loop.integrators
    )
    return all_of(inside)


def _beyond(loop: ClosedLoop, now: Zonotope, steps_left: Node) -> Node:
    """The lowest margin over all that can follow, once the zonotope is in the terminal set."""
    hull = now.hull()
    count = len(loop.coordinates)
    ends: list[list[Node]] = []
    for side, name, outwards in (
        (hull[:count], "low", -ROUNDING),
        (hull[count:], "high", ROUNDING),
    ):
        bounds = _terminal(f"reach_{name}", loop), _terminal(f"drift_{name}", loop)
        ends.append([])
        for coordinate, end, reach, drift in zip(loop.coordinates, side, *bounds):
            drifted = end + reach + steps_left * (drift + outwards * abs(end))
            # The product keeps a NaN.
            ends[-1].append(drifted if coordinate in loop.integrators else reach + 0 * end)
    return _box(loop, *ends).lowest_margin()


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
    def lowest_margin(p: Record, row: Row, control: Row, count: int) -> float:
        """Once `count` controls have acted, and if that includes `control`, ever after."""
        zonotope = first(p, row, control) if count else around(p, row)
        last = count if count <= p.pending_steps else p.enclosed_steps
        lowest = math.inf
        for step in range(min(count, 1), last + 1):
            if step >= count:
                now = margin_of(p, zonotope)
                lowest = now if not now >= lowest else lowest
                if step == count <= p.pending_steps or not lowest >= 0:
                    return lowest - p.enclosed_reserve
                if p.enclosed_has_terminal and has_arrived(p, zonotope):
                    later = beyond(p, zonotope, 0.0 if p.enclosed_for_ever else 1.0 * (last - step))
                    return (later if not later >= lowest else lowest) - p.enclosed_reserve
            zonotope = advance(p, zonotope)
        return -1.0 if p.enclosed_for_ever else lowest - p.enclosed_reserve

    bound = kernel(lowest_margin, forceinline=False)

    @kernel
    def evasive(p: Record, row: Row) -> Row:
        """A guarantee that can run out is renewed, if a control at one of its limits can do so."""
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
                        best, highest = other, value
        return best

    @kernel
    def hulls(record: Array, low: Array, high: Array, steps: int) -> Array:
        """(steps + 1, 2, coordinates): the boxes around all trajectories from a box."""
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
