"""Finding a constraint whose margin is so small that the tolerance hides its violations."""

import numpy as np

from ..inputs import InputError
from .system import TOLERANCE, System
from .walks import random_walks

_SMALL = 1000 * TOLERANCE
_WALKS = 16
_LEAST_VIOLATION = 1e-12
"""Less than this may be rounding, at a state that rests right on a limit."""
_MOST_HIDDEN = 3 * _WALKS
"""A walk may land within the tolerance as it crosses a limit. It should not travel on in there."""


class HiddenConstraint(InputError):
    """No setting gets past this, since the cost would be wrong for every learner."""


def require_visible_violations(system: System) -> None:
    """Raises if states can be well beyond a limit and still not count as unsafe."""
    with np.errstate(all="ignore"):
        margins = system.margin(random_walks(system, np.random.default_rng(0), _WALKS))

    # A minimum is never above its smallest part. So one tiny constraint among several keeps the
    # whole margin tiny wherever it is positive.
    largest = np.fmax.reduce(margins, initial=-np.inf)
    # This finds one that is tiny only beyond its limit, or only in a part of the states.
    hidden = np.unique(margins[(margins >= -TOLERANCE) & (margins < -_LEAST_VIOLATION)])
    if 0 < largest < _SMALL:
        finding = f"is at most {largest:.2g} in random episodes"
    elif len(hidden) > _MOST_HIDDEN:
        finding = (
            f"is negative by less than the tolerance at {len(hidden)} states of random episodes"
        )
    else:
        return
    raise HiddenConstraint(
        f"the margin of {type(system).__name__} {finding}, and a step counts as unsafe only below "
        f"the tolerance of -{TOLERANCE:.0e}. Scale each of its constraints, also each "
        "part of a `min`, so that a usual distance from its limit is about 1"
    )
