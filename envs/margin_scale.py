"""Finding a constraint whose margin is so small that the tolerance hides its violations."""

import numpy as np

from ..common.inputs import InputError
from .system import TOLERANCE, Array, System
from .walks import random_walks

_SMALL = 1000 * TOLERANCE
_WALKS = 16
_ON_THE_WAY = 64
_LEAST_VIOLATION = 1e-12
"""Less than this may be rounding, at a state that rests right on a limit."""
_NUDGE = 0.01
"""This share of the way back to a safe state takes a well scaled margin out of the tolerance."""


class HiddenConstraint(InputError):
    """No setting gets past this, since the cost would be wrong for every learner."""


def require_visible_violations(system: System) -> None:
    """Raises if states can be well beyond a limit and still not count as unsafe."""
    with np.errstate(all="ignore"):
        finding = _finding(system)
    if finding is None:
        return
    raise HiddenConstraint(
        f"the margin of {type(system).__name__} {finding}, and a step counts as unsafe only below "
        f"the tolerance of -{TOLERANCE:.0e}. Scale each of its constraints, also each "
        "part of a `min`, so that a usual distance from its limit is about 1"
    )


def _finding(system: System) -> str | None:
    """Describes how the margin is too small, or returns None if it is not."""
    rng = np.random.default_rng(0)
    states = random_walks(system, rng, _WALKS)
    margins = system.margin(states.copy())

    # A minimum is never above its smallest part. So one tiny constraint among several keeps the
    # whole margin tiny wherever it is positive.
    largest = np.fmax.reduce(margins, initial=-np.inf)
    if 0 < largest < _SMALL:
        return f"is at most {largest:.2g} in random episodes"

    # A constraint may also be tiny only near its limit. A walk can land within the tolerance by
    # chance, but then the states on both sides of it are not in there too.
    inside = states[np.argmax(margins >= _SMALL)]
    candidates = np.vstack([states, _before_ends(states[margins < -TOLERANCE], inside, rng)])
    hidden = candidates[_is_hidden(system.margin(candidates.copy()))]
    if len(hidden) == 0:
        return None
    nudges = _NUDGE * (hidden - inside)
    above = system.margin(hidden + nudges)
    below = system.margin(hidden - nudges)
    is_wide = _is_hidden(above) & _is_hidden(below) & (above != below)
    if is_wide.mean() > 0.5:
        state = hidden[is_wide][0].round(4).tolist()
        return f"is negative, but only just, in a whole region around {state}"
    return None


def _before_ends(ends: Array, inside: Array, rng: np.random.Generator) -> Array:
    """Returns states on the way from a safe one to each unsafe end, which a walk may skip."""
    shares = rng.random((_ON_THE_WAY, 1, 1))
    return (inside + shares * (ends - inside)).reshape(-1, len(inside))


def _is_hidden(margins: Array) -> Array:
    """Says which margins are negative, and yet within the tolerance."""
    return (margins >= -TOLERANCE) & (margins < -_LEAST_VIOLATION)
