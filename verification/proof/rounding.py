"""A proof is about real numbers. This looks for places where rounding changes far more than the
last digits, so that the proof would say nothing of the code that runs."""

import sys
from fractions import Fraction

import numpy as np

from ...compiler.symbolic import exact, floats
from ...compiler.symbolic.graph import LOOP, Node, in_order
from ...compiler.symbolic.reals import real
from ...envs.system import TOLERANCE, Array
from ...envs.tracing.probes import Branches, with_first_rounds
from .obligations import Maths, Obligation
from .ties import decided_by_rounding

ONLY_LAST_DIGITS = "rounding changes only the last digits"
_MOST_STATES, _MOST_WITH_LOOPS = 200, 8


def rounding_fault(maths: Maths, states: Array) -> Obligation | None:
    """`states` are safe, and not right beside a branch."""
    role, following = maths.level_role, maths.traced_following
    roots = [*maths.as_traced("margin"), *maths.as_traced(role), *maths.as_traced("evasive")]
    roots += [*following, *maths.as_traced(role, *following)]
    settled = maths.as_traced("settled") if maths.is_rollout and maths.traced.has("settled") else []
    node = decided_by_rounding(with_first_rounds([*roots, *settled]))
    if node is not None:
        remark = f"it may decide the result for a whole region of states, in {node.place}"
    else:
        remark = _large_error(maths, roots, states)
    return Obligation(ONLY_LAST_DIGITS, None, remark) if remark else None


def _large_error(maths: Maths, roots: list[Node], states: Array) -> str:
    """Tries one of the states for each way through the branches. Says what it has found."""
    ways = Branches(roots, maths.state).taken(states)
    _, firsts = np.unique(np.sign(ways), axis=0, return_index=True)
    has_loop = any(node.operation == LOOP for node in in_order(roots))
    chosen = np.random.default_rng(0).permutation(firsts)
    over_reals = real(*roots)
    for state in states[chosen[: _MOST_WITH_LOOPS if has_loop else _MOST_STATES]]:
        ran = floats.evaluate(roots, dict(zip(maths.state, state, strict=True)))
        found = exact.evaluate(
            over_reals, dict(zip(maths.state, map(Fraction, state), strict=True))
        )
        for rounded, true in zip(map(float, ran), found, strict=True):
            is_known = isinstance(true, exact.Interval) and abs(true.low) < sys.float_info.max
            if is_known and not np.isclose(rounded, float(true.low), TOLERANCE, TOLERANCE):
                return f"at {state.tolist()}, {float(true.low):.6g} comes out as {rounded:.6g}"
    return ""
