"""The terminal set: a box from which the closed loop is shown, once, to stay bounded for ever.

An *inner* box returns into itself after some steps, so what happens in those steps repeats. The
terminal set is a larger box that leads into it, which lets an enclosure end early.

An integrator, such as the position of a vehicle, need not return. It moves by at most `reach`
plus `drift` for each step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...system import Array

_STEPS = 400
_INFLATIONS = 1.2, 2.0, 1.02
_GROWTH = 1.3
_FIRST_GROWTH = 1e-3
_TOLERANCE = 0.005
"""The share of the margin's range that a larger box may give away. Safety does not depend on it."""


class Terminal(NamedTuple):
    """A box and what follows from it. Each array is (2, coordinates), with the lower side first."""

    box: Array
    reach: Array
    drift: Array


Hulls = Callable[[Array, int], Array]
"""From a box and a number of steps, it gives a *tube*: a box around all states at each step."""
_OUTWARDS = np.array([[-1.0], [1.0]])
"""The direction in which each side of a box faces."""


def find_inner(hulls: Hulls, rest: Array, is_integrator: Array) -> Terminal | None:
    """Finds a box that returns into itself, around the state where the backup comes to `rest`."""
    # The first guess is the box in which the errors keep a state that starts at rest.
    late = hulls(np.where(is_integrator, 0.0, [rest, rest]), _STEPS)[_STEPS // 2 :]
    if not np.isfinite(late).all():
        return None
    low = late[:, 0].min(axis=0)
    high = late[:, 1].max(axis=0)
    for inflation in _INFLATIONS:
        box = (low + high) / 2 + _OUTWARDS * (inflation * (high - low) / 2 + 1e-9)
        box = np.where(is_integrator, 0.0, box)
        tube = hulls(box, _STEPS)
        returns = _steps_inside(tube, box, is_integrator)
        if len(returns) and returns[-1] > 0:
            period = returns[-1]
            tube = tube[: period + 1]
            drift = _OUTWARDS * np.maximum(_OUTWARDS * tube[-1] / period, 0.0) * is_integrator
            return Terminal(box, _reach(tube, drift), drift)
    return None


def enlarged(
    hulls: Hulls,
    inner: Terminal,
    is_integrator: Array,
    limits: Array,
    margins: Callable[[Terminal], Array],
) -> Terminal:
    """Grows each side of the box towards its limit, while the samples' `margins` barely fall."""
    best = inner
    before = margins(inner)
    allowed = _TOLERANCE * np.ptp(before)
    if allowed == 0:
        # A margin that is the same for all only caps h, which takes nothing from the safe set.
        allowed = 0.75 * before.min()
    middle = inner.box.mean(axis=0)
    least = _FIRST_GROWTH * (limits[1] - limits[0])
    growing = [(side, at) for at in np.flatnonzero(~is_integrator) for side in (0, 1)]
    while growing:
        for side, at in list(growing):
            box = best.box.copy()
            outwards = _OUTWARDS[side, 0]
            now = outwards * (box[side, at] - middle[at])
            room = outwards * (limits[side, at] - middle[at])
            # Far from the middle, a step in proportion to the distance would be too coarse.
            step = max(min((_GROWTH - 1) * now, 10 * least[at]), least[at])
            box[side, at] += outwards * step
            found = None
            if now < room and step > 0:
                found = _leading_into(inner, hulls(box, _STEPS), is_integrator)
            if found and (before - margins(found) <= allowed).all():
                best = found._replace(box=box)
            else:
                growing.remove((side, at))
    return best


def _leading_into(inner: Terminal, tube: Array, is_integrator: Array) -> Terminal | None:
    """Returns the tube's first box as a terminal set, or None if it never enters the inner one."""
    arrivals = _steps_inside(tube, inner.box, is_integrator)
    if len(arrivals) == 0:
        return None
    tube = tube[: arrivals[0] + 1].copy()
    # From its last step on, the inner box's reach holds, which includes that box itself.
    tube[-1] = inner.reach + tube[-1] * is_integrator
    return Terminal(tube[0], _reach(tube, inner.drift), inner.drift)


def _steps_inside(tube: Array, box: Array, is_integrator: Array) -> Array:
    """Returns the steps at which the tube lies within the box, but for its integrators."""
    is_inside = (_OUTWARDS * (tube - box) <= 0) | is_integrator
    return np.flatnonzero((is_inside & np.isfinite(tube)).all(axis=(1, 2)))


def _reach(tube: Array, drift: Array) -> Array:
    """Returns the box around the whole tube, once the drift has been taken out."""
    less_drift = tube - drift * np.arange(len(tube))[:, None, None]
    return np.asarray(_OUTWARDS * (_OUTWARDS * less_drift).max(axis=0))
