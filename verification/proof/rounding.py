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
_MOST_STATES = 200
_MOST_WITH_LOOPS = 8


def rounding_fault(maths: Maths, states: Array) -> Obligation | None:
    """Returns an obligation that cannot be met if rounding matters, and else None.

    The `states` must be safe, and not right beside a branch.
    """
    role = maths.level_role
    following = maths.traced_following
    roots = [*maths.as_traced("margin"), *maths.as_traced(role), *maths.as_traced("evasive")]
    roots += [*following, *maths.as_traced(role, *following)]
    settled = []
    if maths.is_rollout and maths.traced.has("settled"):
        settled = maths.as_traced("settled")
    node = decided_by_rounding(with_first_rounds([*roots, *settled]))
    if node is not None:
        remark = f"it may decide the result for a whole region of states, in {node.place}"
    else:
        remark = _large_error(maths, roots, states)
    return Obligation(ONLY_LAST_DIGITS, None, remark) if remark else None


def _large_error(maths: Maths, roots: list[Node], states: Array) -> str:
    """Describes a state at which floats and exact numbers differ by much, or returns ""."""
    # Exact arithmetic is slow, so only one state is tried for each way through the branches.
    ways = Branches(roots, maths.state).taken(states)
    _, representatives = np.unique(np.sign(ways), axis=0, return_index=True)
    has_loop = any(node.operation == LOOP for node in in_order(roots))
    count = _MOST_WITH_LOOPS if has_loop else _MOST_STATES
    chosen = np.random.default_rng(0).permutation(representatives)[:count]

    over_reals = real(*roots)
    for state in states[chosen]:
        inputs = dict(zip(maths.state, state, strict=True))
        exact_inputs = {node: Fraction(value) for node, value in inputs.items()}
        in_floats = floats.evaluate(roots, inputs)
        in_fractions = exact.evaluate(over_reals, exact_inputs)
        for rounded, true in zip(map(float, in_floats), in_fractions, strict=True):
            is_known = isinstance(true, exact.Interval) and abs(true.low) < sys.float_info.max
            if is_known and not np.isclose(rounded, float(true.low), TOLERANCE, TOLERANCE):
                return f"at {state.tolist()}, {float(true.low):.6g} comes out as {rounded:.6g}"
    return ""
