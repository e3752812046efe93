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

_STEPS, _INFLATIONS = 400, (1.2, 2.0, 1.02)
_GROWTH, _FIRST_GROWTH = 1.3, 1e-3
_TOLERANCE = 0.005
"""The share of the margin's range that a larger box may give away. Safety does not depend on it."""


class Terminal(NamedTuple):
    """A box and what follows from it. Each array is (2, coordinates), with the lower side first."""

    box: Array
    reach: Array
    drift: Array


Hulls = Callable[[Array, int], Array]
_OUTWARDS = np.array([[-1.0], [1.0]])


def find_inner(hulls: Hulls, rest: Array, is_integrator: Array) -> Terminal | None:
    """A box that returns into itself, around the state where the backup comes to `rest`."""
    late = hulls(np.where(is_integrator, 0.0, [rest, rest]), _STEPS)[_STEPS // 2 :]
    if not np.isfinite(late).all():
        return None
    low = late[:, 0].min(axis=0)
    high = late[:, 1].max(axis=0)
    for inflation in _INFLATIONS:
        box = (low + high) / 2 + _OUTWARDS * (inflation * (high - low) / 2 + 1e-9)
        tube = hulls(box := np.where(is_integrator, 0.0, box), _STEPS)
        if len(returns := _steps_inside(tube, box, is_integrator)) and returns[-1] > 0:
            tube = tube[: returns[-1] + 1]
            drift = _OUTWARDS * np.maximum(_OUTWARDS * tube[-1] / returns[-1], 0.0) * is_integrator
            return Terminal(box, _reach(tube, drift), drift)
    return None


def enlarged(
    hulls: Hulls,
    inner: Terminal,
    is_integrator: Array,
    limits: Array,
    margins: Callable[[Terminal], Array],
) -> Terminal:
    """Each side grows towards its limit, while the `margins` of sample states barely fall."""
    best = inner
    before = margins(inner)
    # A margin that is the same for all only caps h, which takes nothing from the safe set.
    allowed = _TOLERANCE * np.ptp(before) or 0.75 * before.min()
    middle = inner.box.mean(axis=0)
    least = _FIRST_GROWTH * (limits[1] - limits[0])
    growing = [(side, at) for at in np.flatnonzero(~is_integrator) for side in (0, 1)]
    while growing:
        for side, at in list(growing):
            box = best.box.copy()
            outwards = _OUTWARDS[side, 0]
            now, room = (outwards * (ends[side, at] - middle[at]) for ends in (box, limits))
            # Far from the middle, a step in proportion to the distance would be too coarse.
            step = max(min((_GROWTH - 1) * now, 10 * least[at]), least[at])
            box[side, at] += outwards * step
            found = (
                _leading_into(inner, hulls(box, _STEPS), is_integrator)
                if now < room and step > 0
                else None
            )
            if found and (before - margins(found) <= allowed).all():
                best = found._replace(box=box)
            else:
                growing.remove((side, at))
    return best


def _leading_into(inner: Terminal, tube: Array, is_integrator: Array) -> Terminal | None:
    if not len(arrivals := _steps_inside(tube, inner.box, is_integrator)):
        return None
    tube = tube[: arrivals[0] + 1].copy()
    # From its last step on, the inner box's reach holds, which includes that box itself.
    tube[-1] = inner.reach + tube[-1] * is_integrator
    return Terminal(tube[0], _reach(tube, inner.drift), inner.drift)


def _steps_inside(tube: Array, box: Array, is_integrator: Array) -> Array:
    is_inside = (_OUTWARDS * (tube - box) <= 0) | is_integrator
    return np.flatnonzero((is_inside & np.isfinite(tube)).all(axis=(1, 2)))


def _reach(tube: Array, drift: Array) -> Array:
    less_drift = tube - drift * np.arange(len(tube))[:, None, None]
    return np.asarray(_OUTWARDS * (_OUTWARDS * less_drift).max(axis=0))
