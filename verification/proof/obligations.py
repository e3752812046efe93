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

        evasive = self.as_traced("evasive")
        self.traced_moved = self.as_traced("step")
        self.traced_following = self.as_traced("step", *self.state, *evasive)
        self.evasive, self.following = real(*evasive), real(*self.traced_following)
        self.margin, self.barrier = self.now("margin"), self.now("barrier")
        self.domain = self.domain_at(self.state)

    def as_traced(self, role: str, *inputs: Node) -> list[Node]:
        """At these inputs, or at the variables. NaN stands for an exception."""
        function = self.traced.function(role)
        return _outputs(function.at(*inputs) if inputs else function)

    def now(self, role: str) -> Node:
        return real(*self.as_traced(role))[0]

    def next(self, role: str) -> Node:
        """After a step with ũ."""
        return real(*self.as_traced(role, *self.traced_following))[0]

    def domain_at(self, state: Sequence[Node]) -> Node:
        if self.traced.domain is None:
            return TRUE
        return real(as_truth(*_outputs(self.traced.domain.at(*state))))[0]

    def in_domain(self, states: Array) -> Array:
        (found,) = floats.evaluate([self.domain], dict(zip(self.state, states.T, strict=True)))
        return np.broadcast_to(found, len(states))

    def within_limits(self, controls: Sequence[Node]) -> list[Node]:
        low, high = (real(*map(constant, side)) for side in self.traced.system.limits)
        return real(*map(Node.__ge__, controls, low), *map(Node.__le__, controls, high))

    def assumptions(self) -> list[str]:
        """What a proof takes for granted."""
        found = ["arithmetic is on the real numbers, without rounding or overflow of a float"]
        nodes = in_order([*self.following, self.margin, self.barrier])
        inner = (node.detail[0].operations() for node in nodes if node.operation == LOOP)
        if "whole" in {node.operation for node in nodes}.union(*inner):
            found += [
                f"the state and the variables of each loop stay within ±{LARGEST_STATE:.0e}, "
                "since only there is it shown that no integer overflows"
            ]
        return found + self.traced.assumptions()


def _outputs(function: Function) -> list[Node]:
    return [apply("where", function.raises, math.nan, output) for output in function.outputs]


def obligations(maths: Maths) -> Iterator[Obligation]:
    """What must be proved. Each obligation may rely on the first, that all is defined.

    For a rollout they must hold wherever the margin is not negative. That includes the safe set,
    and every state that a rollout from it visits.
    """
    role, is_rollout = maths.level_role, maths.is_rollout
    level = maths.now(role)
    domain = tuple(operands(maths.domain, "and"))
    safe = domain + not_negative(level)

    used = [*maths.evasive, *maths.following, maths.margin, maths.next(role)]
    if is_rollout and maths.traced.has("settled"):
        used += [maths.now("settled"), maths.next("settled")]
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
        after = maths.domain_at(maths.traced_moved)
        (level_after,) = maths.as_traced(role, *maths.traced_moved)
        passing = safe + tuple(maths.within_limits(maths.control)) + _may_be_safe(level_after)
        stays = _each(passing, operands(after, "and"))
        yield Obligation(DOMAIN, AllOf((*_defined(passing, [after]), stays)))


def _rollout(maths: Maths, safe: Assumptions) -> Obligation:
    """The paper's theorem: before a rollout has settled, the next state's rollout is the rest of
    this one, so h does not fall. Once it has settled, h is the margin."""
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
    """What `level` ≥ 0 in the running code implies, even where a part of it is not a number.

    `level` is as it was traced. `min` keeps its first argument if the second is NaN, so only a
    chain to the left is split.
    """
    parts = []
    rest = level
    while rest.operation == "min" or only_keeps_nan(rest):
        rest, last = (rest if rest.operation == "min" else rest.arguments[2]).arguments
        parts.append(last)
    bounds = (is_defined(part).implies(part >= 0) for part in real(rest, *parts))
    return tuple(real(~is_surely_nan(level), *bounds))


def _defined(assumptions: Assumptions, roots: Sequence[Node]) -> Iterator[Plan]:
    for node, reached, holds in conditions(roots):
        if node.operation == LOOP:
            yield from _loop_is_defined(node)
            continue
        given = assumptions + (_bounded(node) if node.operation == "whole" else ())
        guards = tuple(operands(reached, "and"))
        yield AnyOf((Goal(given, holds), Goal(given + guards, holds)))


def _bounded(root: Node) -> Assumptions:
    """Assumes that the state is bounded. Else any integer made from it would overflow somewhere."""
    variables = (node for node in in_order([root]) if node.operation == VARIABLE)
    return tuple(real(*(abs(variable) <= LARGEST_STATE for variable in variables)))


def _loop_is_defined(node: Node) -> Iterator[Plan]:
    """The goals that a loop is defined and ends, from any values of its variables."""
    loop, index = node.detail
    yield from _defined((), [loop.stop])
    yield from _defined((loop.stop,), [loop.results[index]])
    yield from _defined((~loop.stop,), [loop.following[slot] for slot in loop.needs([index])])
    if loop.rounds is not None:
        return
    # Some distance in the test for its end is positive, and shrinks by a fixed amount each round.
    tests = [part for part in in_order([loop.stop]) if part.operation in ("lt", "le")]
    alternatives = []
    for distance in (a - b for test in tests for a, b in (test.arguments[::-1], test.arguments)):
        stops, later = at([loop.stop, distance], loop.variables, loop.following)
        shrinks = stops | ((distance >= 0) & (later <= distance - _PROGRESS))
        alternatives.append(Goal((~loop.stop,), *real(shrinks)))
    yield AnyOf((*alternatives, Goal((), loop.stop)))
