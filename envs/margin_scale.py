"""Finding a constraint whose margin is so small that the tolerance hides its violations."""

import numpy as np

from ..inputs import InputError
from .system import TOLERANCE, System
from .walks import random_walks

_SMALL = 1000 * TOLERANCE
_WALKS, _STEPS = 32, 1000
_LEAST_VIOLATION = 1e-12
"""Less than this may be rounding, at a state that rests right on a limit."""
_HIDDEN_SHARE = 0.02
"""With a margin of order 1, about one sampled state in a million lies within the tolerance."""


class HiddenConstraint(InputError):
    """No setting gets past this, since the cost would be wrong for every learner."""


def require_visible_violations(system: System) -> None:
    """Raises if states can be well beyond a limit and still not count as unsafe."""
    with np.errstate(all="ignore"):
        margins = system.margin(random_walks(system, np.random.default_rng(0), _WALKS, _STEPS))

    # A minimum is never above its smallest part. So one tiny constraint among several keeps the
    # whole margin tiny wherever it is positive.
    largest = np.fmax.reduce(margins, initial=-np.inf)
    # This finds one that is tiny only beyond its limit, or only in a part of the states.
    hidden = (margins >= -TOLERANCE) & (margins < -_LEAST_VIOLATION)
    if 0 < largest < _SMALL:
        finding = f"is at most {largest:.2g} in random episodes"
    elif hidden.any() and hidden.mean() > _HIDDEN_SHARE:
        finding = f"is negative by less than the tolerance on {hidden.mean():.0%} of random steps"
    else:
        return
    raise HiddenConstraint(
        f"the margin of {type(system).__name__} {finding}, and a step counts as unsafe only below "
        f"the tolerance of -{TOLERANCE:.0e}. Scale each of its constraints to about 1, also each "
        "part of a `min`: divide it by the size of its limit"
    )
