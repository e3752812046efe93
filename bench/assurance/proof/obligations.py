"""What must hold of a system, and the goals that together show it."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ....envs.symbolic import floats
from ....envs.symbolic.definedness import conditions, is_defined, is_surely_nan
from ....envs.symbolic.graph import LOOP, TRUE, Node, apply, as_truth, constant, in_order, operands
from ....envs.symbolic.reals import at, real
from ....envs.symbolic.traced import Function, Traced
from ....envs.system import Array
from ..falsify import CONSTRAINT, LIMITS, MARGIN
from .plans import AllOf, AnyOf, Assumptions, AtLeast, Plan, not_negative
from .query import Goal

DEFINED = "nothing divides by zero or leaves a function's domain"
DOMAIN = "the domain is invariant"
_PROGRESS = Fraction(1, 10**9)


class Obligation(NamedTuple):
    name: str
    plan: Plan | None
    """None if there is no way to prove it."""
    remark: str = ""


class Maths:
    """A system's functions over the real numbers, at a state that is made of variables."""

    def __init__(self, traced: Traced) -> None:
        self.traced, self.state, self.control = traced, traced.state, traced.control
        self.evasive, self.moved = self._of("evasive"), self._of("step")
        self.following = at(self.moved, self.control, self.evasive)
        (self.margin,), (self.barrier,) = self._of("margin"), self._of("barrier")
        self.share = 1 - Fraction(repr(float(traced.system.barrier_lambda)))
        self.domain = TRUE if traced.domain is None else _real_truth(traced.domain)
        self.is_rollout = not traced.has("barrier")
        self.level = self.margin if self.is_rollout else self.barrier
        """The obligations are about the states at which this is not negative."""

    def in_domain(self, states: Array) -> Array:
        (found,) = floats.evaluate([self.domain], dict(zip(self.state, states.T, strict=True)))
        return np.broadcast_to(found, len(states))

    def _of(self, role: str) -> list[Node]:
        return _real_outputs(self.traced.function(role))

    def settled(self) -> Node | None:
        return _real_truth(self.traced.function("settled")) if self.traced.has("settled") else None

    def next(self, value: Node) -> Node:
        """After a step with ũ."""
        return at([value], self.state, self.following)[0]

    def within_limits(self, controls: Sequence[Node]) -> list[Node]:
        low, high = (real(*map(constant, side)) for side in self.traced.system.limits)
        return real(*map(Node.__ge__, controls, low), *map(Node.__le__, controls, high))


def _real_outputs(function: Function) -> list[Node]:
    return real(*(apply("where", function.raises, math.nan, own) for own in function.outputs))


def _real_truth(function: Function) -> Node:
    return real(as_truth(apply("where", function.raises, math.nan, function.output)))[0]


def obligations(maths: Maths) -> Iterator[Obligation]:
    """Each may rely on the first. For a rollout they hold wherever the margin is not negative,
    which includes the safe set and every state that a rollout from it visits."""
    is_rollout, level = maths.is_rollout, maths.level
    domain = tuple(operands(maths.domain, "and"))
    safe, settled = domain + not_negative(level), maths.settled() if is_rollout else None
    used = [*maths.evasive, *maths.following, maths.margin, maths.next(level)]
    used += [] if settled is None else [settled, maths.next(settled)]
    defined = [
        *_defined((), [maths.domain]),
        *_defined(domain + _may_be_safe(level), [level]),
        *_defined(safe, used),
    ]
    yield Obligation(DEFINED, AllOf(tuple(defined)))
    yield Obligation(LIMITS, _each(safe, maths.within_limits(maths.evasive)))
    if not is_rollout:
        yield Obligation(MARGIN, AtLeast(domain, maths.margin, level, Fraction(0)))
        yield Obligation(CONSTRAINT, AtLeast(domain, maths.next(level), level, maths.share))
    else:
        yield Obligation(MARGIN, AllOf(()), "h is the lowest margin of a rollout that starts there")
        yield _rollout(maths, safe, settled)
    if maths.domain is not TRUE:
        after, level_after = at([maths.domain, level], maths.state, maths.moved)
        passing = safe + tuple(maths.within_limits(maths.control)) + _may_be_safe(level_after)
        stays = _each(passing, operands(after, "and"))
        yield Obligation(DOMAIN, AllOf((*_defined(passing, [after]), stays)))


def _rollout(maths: Maths, safe: Assumptions, settled: Node | None) -> Obligation:
    """The paper's theorem: before a rollout has settled, the next state's rollout is the rest of
    this one, so h does not fall. Once it has settled, h is the margin."""
    if settled is None:
        return Obligation(
            CONSTRAINT,
            None,
            "without `settled`, nothing says that the margin stops falling where the rollout ends",
        )
    given = safe + tuple(operands(settled, "and"))
    stays = _each(given, operands(maths.next(settled), "and"))
    keeps = AtLeast(given, maths.next(maths.margin), maths.margin, maths.share)
    remark = "by the paper's theorem, if a settled state stays settled and meets the constraint"
    return Obligation(CONSTRAINT, AllOf((stays, keeps)), remark)


def _each(assumptions: Assumptions, claims: Sequence[Node]) -> Plan:
    return AllOf(tuple(Goal(assumptions, claim) for claim in claims))


def _may_be_safe(level: Node) -> Assumptions:
    """What `level` ≥ 0 in the running code implies, even where a part of it is not a number.

    `min` keeps its first argument if the second is NaN, so only a chain to the left is split.
    """
    parts, rest = [], level
    while rest.operation == "min":
        rest, last = rest.arguments
        parts.append(last)
    bounds = (is_defined(part).implies(part >= 0) for part in (rest, *parts))
    return tuple(real(~is_surely_nan(level), *bounds))


def _defined(assumptions: Assumptions, roots: Sequence[Node]) -> Iterator[Plan]:
    for node, reached, holds in conditions(roots):
        if node.operation == LOOP:
            yield from _loop_is_defined(node)
        else:
            guards = tuple(operands(reached, "and"))
            yield AnyOf((Goal(assumptions, holds), Goal(assumptions + guards, holds)))


def _loop_is_defined(node: Node) -> Iterator[Plan]:
    """From any values of its variables, since no invariant is known. It must also end."""
    loop, index = node.detail
    yield from _defined((), [loop.stop])
    yield from _defined((loop.stop,), [loop.results[index]])
    yield from _defined((~loop.stop,), [loop.following[slot] for slot in loop.needs([index])])
    if loop.rounds is not None:
        return
    # Some distance in the test for its end is positive, and shrinks by a fixed amount each round.
    tests = [own for own in in_order([loop.stop]) if own.operation in ("lt", "le")]
    ways = []
    for distance in (a - b for test in tests for a, b in (test.arguments[::-1], test.arguments)):
        stops, later = at([loop.stop, distance], loop.variables, loop.following)
        shrinks = stops | ((distance >= 0) & (later <= distance - _PROGRESS))
        ways.append(Goal((~loop.stop,), *real(shrinks)))
    yield AnyOf((*ways, Goal((), loop.stop)))
