"""What must hold of a system, and the goals that together show it."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...compiler.symbolic import floats
from ...compiler.symbolic.definedness import conditions, is_defined, is_surely_nan
from ...compiler.symbolic.graph import (
    LOOP,
    TRUE,
    VARIABLE,
    Node,
    apply,
    as_truth,
    constant,
    in_order,
    only_keeps_nan,
    operands,
    operations_in,
)
from ...compiler.symbolic.reals import at, real
from ...envs.system import Array
from ...envs.tracing.traced import Function, Traced
from ..falsify import CONSTRAINT, LIMITS, MARGIN
from .plans import AllOf, AnyOf, Assumptions, AtLeast, Plan, not_negative
from .query import Goal

DEFINED = "nothing divides by zero or leaves a function's domain"
DOMAIN = "the domain is invariant"
_PROGRESS = Fraction(1, 10**9)
"""By this much, a loop must come nearer to its end in each round."""
LARGEST_STATE = 1e9


class Obligation(NamedTuple):
    name: str
    plan: Plan | None
    """None if there is no way to prove it."""
    remark: str = ""


class Maths:
    """A system's functions over the real numbers, at a state that is made of variables.

    They are composed as they were traced, so that a constant backup control counts as a parameter.
    """

    def __init__(self, traced: Traced) -> None:
        self.traced = traced
        self.state = traced.state
        self.control = traced.control
        self.is_rollout = not traced.has("barrier")
        self.level_role = "margin" if self.is_rollout else "barrier"
        """The obligations are about the states at which this function is not negative."""
        self.share = 1 - Fraction(repr(float(traced.system.barrier_lambda)))
        """1 − λ: the share of h that a step must keep."""

        evasive = self.as_traced("evasive")
        self.traced_moved = self.as_traced("step")
        """The next state under any control."""
        self.traced_following = self.as_traced("step", *self.state, *evasive)
        """The next state under ũ."""
        self.evasive = real(*evasive)
        self.following = real(*self.traced_following)
        self.margin = self.now("margin")
        self.barrier = self.now("barrier")
        self.domain = self.domain_at(self.state)

    def as_traced(self, role: str, *inputs: Node) -> list[Node]:
        """Returns a function's outputs at these inputs, or at the variables if none are given.

        They are not yet over the real numbers. NaN stands for an exception.
        """
        function = self.traced.function(role)
        return _outputs(function.at(*inputs) if inputs else function)

    def now(self, role: str) -> Node:
        """Returns a function's value at the state."""
        return real(*self.as_traced(role))[0]

    def next(self, role: str) -> Node:
        """Returns a function's value after a step with ũ."""
        return real(*self.as_traced(role, *self.traced_following))[0]

    def domain_at(self, state: Sequence[Node]) -> Node:
        """Returns the test that this state is in the system's domain."""
        if self.traced.domain is None:
            return TRUE
        return real(as_truth(*_outputs(self.traced.domain.at(*state))))[0]

    def in_domain(self, states: Array) -> Array:
        (found,) = floats.evaluate([self.domain], dict(zip(self.state, states.T, strict=True)))
        return np.broadcast_to(found, len(states))

    def within_limits(self, controls: Sequence[Node]) -> list[Node]:
        """Returns a test for each lower limit, and then one for each upper limit."""
        lows, highs = (real(*map(constant, side)) for side in self.traced.system.limits)
        above = [control >= low for control, low in zip(controls, lows)]
        below = [control <= high for control, high in zip(controls, highs)]
        return real(*above, *below)

    def assumptions(self) -> list[str]:
        """Returns what a proof takes for granted, in words."""
        found = ["arithmetic is on the real numbers, without rounding or overflow of a float"]
        if "whole" in operations_in([*self.following, self.margin, self.barrier]):
            found += [
                f"the state and the variables of each loop stay within ±{LARGEST_STATE:.0e}, "
                "since only there is it shown that no integer overflows"
            ]
        return found + self.traced.assumptions()


def _outputs(function: Function) -> list[Node]:
    return [apply("where", function.raises, math.nan, output) for output in function.outputs]


def obligations(maths: Maths) -> Iterator[Obligation]:
    """Yields what must be proved. Each obligation may rely on the first, that all is defined.

    For a rollout they must hold wherever the margin is not negative. That includes the safe set,
    and every state that a rollout from it visits.
    """
    role = maths.level_role
    is_rollout = maths.is_rollout
    level = maths.now(role)
    domain = tuple(operands(maths.domain, "and"))
    safe = domain + not_negative(level)

    used = [*maths.evasive, *maths.following, maths.margin, maths.next(role)]
    if is_rollout and maths.traced.has("settled"):
        used += [maths.now("settled"), maths.next("settled")]
    # Each step rests on the one before: the domain, then what makes a state safe, then the rest.
    defined = [
        *_defined((), [maths.domain]),
        *_defined(domain + _may_be_safe(*maths.as_traced(role)), [level]),
        *_defined(safe, used),
    ]
    yield Obligation(DEFINED, AllOf(tuple(defined)))
    yield Obligation(LIMITS, _each(safe, maths.within_limits(maths.evasive)))
    if not is_rollout:
        yield Obligation(MARGIN, AtLeast(domain, maths.margin, level, Fraction(0)))
        yield Obligation(CONSTRAINT, AtLeast(domain, maths.next(role), level, maths.share))
    else:
        yield Obligation(MARGIN, AllOf(()), "h is the lowest margin of a rollout that starts there")
        yield _rollout(maths, safe)
    if maths.domain is not TRUE:
        # The others assume the domain, so no control that passes the gate may lead out of it.
        after = maths.domain_at(maths.traced_moved)
        (level_after,) = maths.as_traced(role, *maths.traced_moved)
        passing = safe + tuple(maths.within_limits(maths.control)) + _may_be_safe(level_after)
        stays = _each(passing, operands(after, "and"))
        yield Obligation(DOMAIN, AllOf((*_defined(passing, [after]), stays)))


def _rollout(maths: Maths, safe: Assumptions) -> Obligation:
    """Returns the obligation that ũ meets the constraint, for a barrier that is a rollout.

    It rests on the paper's theorem. Before a rollout has settled, the next state's rollout is the
    rest of this one, so h does not fall. Once it has settled, h is the margin.
    """
    if not maths.traced.has("settled"):
        return Obligation(
            CONSTRAINT,
            None,
            "without `settled`, nothing says that the margin stops falling where the rollout ends",
        )
    settled, stays_settled = real(as_truth(maths.now("settled")), as_truth(maths.next("settled")))
    given = safe + tuple(operands(settled, "and"))
    stays = _each(given, operands(stays_settled, "and"))
    keeps = AtLeast(given, maths.next("margin"), maths.margin, maths.share)
    remark = "by the paper's theorem, if a settled state stays settled and meets the constraint"
    return Obligation(CONSTRAINT, AllOf((stays, keeps)), remark)


def _each(assumptions: Assumptions, claims: Sequence[Node]) -> Plan:
    return AllOf(tuple(Goal(assumptions, claim) for claim in claims))


def _may_be_safe(level: Node) -> Assumptions:
    """Returns what `level` ≥ 0 in the running code implies, even where a part of it is NaN.

    `level` is as it was traced. `min` keeps its first argument if the second is NaN, so only a
    chain to the left is split.
    """
    parts = []
    rest = level
    while rest.operation == "min" or only_keeps_nan(rest):
        extreme = rest if rest.operation == "min" else rest.arguments[2]
        rest, last = extreme.arguments
        parts.append(last)
    bounds = (is_defined(part).implies(part >= 0) for part in real(rest, *parts))
    return tuple(real(~is_surely_nan(level), *bounds))


def _defined(assumptions: Assumptions, roots: Sequence[Node]) -> Iterator[Plan]:
    """Yields a plan for each operation in the roots that could fail."""
    for node, reached, holds in conditions(roots):
        if node.operation == LOOP:
            yield from _loop_is_defined(node)
            continue
        given = assumptions
        if node.operation == "whole":
            given += _bounded(node)
        # The goal without the guards is smaller, and often true as well.
        guards = tuple(operands(reached, "and"))
        yield AnyOf((Goal(given, holds), Goal(given + guards, holds)))


def _bounded(root: Node) -> Assumptions:
    """Assumes that the state is bounded. Else any integer made from it would overflow somewhere."""
    variables = (node for node in in_order([root]) if node.operation == VARIABLE)
    return tuple(real(*(abs(variable) <= LARGEST_STATE for variable in variables)))


def _loop_is_defined(node: Node) -> Iterator[Plan]:
    """Yields the goals that a loop is defined and ends, from any values of its variables."""
    loop, index = node.detail
    yield from _defined((), [loop.stop])
    yield from _defined((loop.stop,), [loop.results[index]])
    yield from _defined((~loop.stop,), [loop.following[slot] for slot in loop.needs([index])])
    if loop.rounds is not None:
        return
    # Some distance in the test for its end is positive, and shrinks by a fixed amount each round.
    tests = [part for part in in_order([loop.stop]) if part.operation in ("lt", "le")]
    alternatives = []
    for test in tests:
        left, right = test.arguments
        for distance in (right - left, left - right):
            stops, later = at([loop.stop, distance], loop.variables, loop.following)
            shrinks = stops | ((distance >= 0) & (later <= distance - _PROGRESS))
            alternatives.append(Goal((~loop.stop,), *real(shrinks)))
    yield AnyOf((*alternatives, Goal((), loop.stop)))
