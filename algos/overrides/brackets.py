"""Where each row's boundary lies on a segment, as far as a search knows.

A bracket is the share of the way, and c_h there, for an unsafe point and for a safe one beyond it.
c_h is NaN for a point that was not checked.
"""

import numpy as np

from ...envs.compiled.jit import kernel
from ...envs.compiled.loops import store
from ...envs.system import Array

UNSAFE_AT, UNSAFE_SLACK, SAFE_AT, SAFE_SLACK = range(4)


@kernel
def whole_segments(slack_at_ends: Array) -> Array:
    brackets = np.full((4, len(slack_at_ends)), np.nan)
    for row in range(len(slack_at_ends)):
        brackets[UNSAFE_AT, row], brackets[SAFE_AT, row] = 0.0, 1.0
        brackets[SAFE_SLACK, row] = slack_at_ends[row]
    return brackets


@kernel
def file_one(brackets: Array, row: int, share: float, value: float) -> None:
    at = SAFE_AT if value >= 0 else UNSAFE_AT
    brackets[at, row], brackets[at + 1, row] = share, value


@kernel
def file_all(brackets: Array, shares: Array, values: Array, wanted: Array) -> None:
    for row in range(len(values)):
        if wanted[row]:
            file_one(brackets, row, shares[row], values[row])


@kernel
def goes_on(brackets: Array, row: int, share: float, value: float, useful: Array) -> bool:
    """File a scan's point, and say whether the next one is needed."""
    file_one(brackets, row, share, value)
    return not value >= 0 and share < useful[row]


@kernel
def file_in_order(
    brackets: Array, shares: Array, values: Array, useful: Array, pending: Array
) -> bool:
    """Take (points, N) values as far as each row's scan goes. Returns whether any goes on."""
    for row in range(len(pending)):
        for point in range(len(values)):
            if pending[row]:
                share, value = shares[point, row], values[point, row]
                pending[row] = goes_on(brackets, row, share, value, useful)
    return bool(pending.any())


@kernel
def choose_next(brackets: Array, width: float, secant: bool, shares: Array, pending: Array) -> bool:
    """The next point to check in each bracket that is still too wide. Returns whether any is."""
    for row in range(len(pending)):
        low, high = brackets[UNSAFE_AT, row], brackets[SAFE_AT, row]
        below, above = brackets[UNSAFE_SLACK, row], brackets[SAFE_SLACK, row]
        pending[row] = above >= 0 and high - low > width
        share = below / (below - above) if secant and np.isfinite(below) else 0.5
        # Staying off the ends lets a step that lands on the root be closed by the next.
        shares[row] = min(max(low + share * (high - low), low + width / 2), high - width / 2)
    return bool(pending.any())


@kernel
def likely_next(brackets: Array, width: float, shares: Array) -> Array:
    likely = np.empty((5, len(shares)))
    for row in range(len(shares)):
        low, share, high = brackets[UNSAFE_AT, row], shares[row], brackets[SAFE_AT, row]
        halves = low + 0.5 * (share - low), share + 0.5 * (high - share)
        store(likely[:, row], (share, share - width / 2, share + width / 2, *halves))
    return likely
