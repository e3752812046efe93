"""Ways to split a goal into smaller ones that imply it."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from ...compiler.symbolic.graph import (
    LOOP,
    TRUE,
    VARIABLE,
    Node,
    in_order,
    operands,
    substitute,
    variable,
    variables_of,
)
from ...compiler.symbolic.reals import number, real
from .query import Goal
from .samples import Samples

Assumptions = tuple[Node, ...]
_COSTLY = {LOOP, "floor", "round", "sin", "cos", "exp", "log"}


class AllOf(NamedTuple):
    """A plan that is proved once all of its parts are."""

    plans: tuple["Plan", ...]


class AnyOf(NamedTuple):
    """A plan that is proved once any part is. The last part is equivalent to the whole."""

    plans: tuple["Plan", ...]


class AtLeast(NamedTuple):
    """The goal that `after` ≥ `share` × `before`, wherever `before` ≥ 0."""

    assumptions: Assumptions
    after: Node
    before: Node
    share: Fraction


Plan = Goal | AllOf | AnyOf | AtLeast


def not_negative(value: Node) -> Assumptions:
    """Returns value ≥ 0 as assumptions, with one for each part of a minimum."""
    return tuple(real(*(part >= 0 for part in operands(value, "min"))))


def split(goal: AtLeast) -> Plan:
    """Splits a goal along its minima and maxima, as in Whitman's rule for lattices."""
    _, after, before, share = goal
    assumptions = tuple(dict.fromkeys(goal.assumptions + not_negative(before)))

    def compared(after: Node, before: Node) -> Plan:
        return split(AtLeast(assumptions, after, before, share))

    if after.operation == "min":
        return AllOf(tuple(compared(part, before) for part in operands(after, "min")))
    alternatives: list[Plan] = []
    if before.operation == "min":
        # It is enough to stay above any one part. The most similar one is tried first.
        parts = sorted(operands(before, "min"), key=lambda part: -_likeness(part, after))
        alternatives += [compared(after, part) for part in parts]
    if before.operation == "max":
        alternatives.append(AllOf(tuple(compared(after, part) for part in operands(before, "max"))))
    elif after.operation == "max":
        alternatives += [compared(part, before) for part in operands(after, "max")]
    # That it does not fall at all is often true, and then much of the two sides cancels.
    alternatives.append(Goal(goal.assumptions, after >= before))
    (claim,) = real(after >= before * share if share else after >= 0)
    return AnyOf((*alternatives, Goal(assumptions, claim)))


def _likeness(first: Node, second: Node) -> float:
    """Returns the share of their variables that the two have in common."""
    ours = variables_of([first])
    other = variables_of([second])
    return len(ours & other) / (len(ours | other) or 1)


def with_fewer_assumptions(goal: Goal) -> list[Goal]:
    """Returns versions of the goal with ever more of its assumptions. The last has them all."""
    in_claim = set(in_order([goal.claim]))
    # For each assumption, the operations that it would add to the solver's problem.
    additions = [
        (assumption, {node.operation for node in in_order([assumption], in_claim)})
        for assumption in goal.assumptions
        if assumption is not TRUE
    ]
    versions = []
    for banned in ({VARIABLE, *_COSTLY}, {VARIABLE}, set()):
        kept = tuple(assumption for assumption, added in additions if added.isdisjoint(banned))
        if kept not in versions:
            versions.append(kept)
    return [Goal(assumptions, goal.claim) for assumptions in versions]


def with_unknown_cosines(goal: Goal, samples: Samples) -> AllOf | None:
    """Returns a plan in which a sum of products of sines is just some number within ±1, or None.

    The cosine of a sum is such a sum, when it is written out. Often no more about it matters.
    """
    sums = list(dict.fromkeys(_bounded_sums(goal.claim, samples)))
    if not sums:
        return None
    unknowns = {node: variable("within_one", node) for node in sums}
    *assumptions, claim = substitute([*goal.assumptions, goal.claim], unknowns)
    bounds = []
    for node, unknown in unknowns.items():
        assumptions += real(unknown <= 1, -unknown <= 1)
        # The samples only suggest that the sum is within ±1, so that is proved too.
        bounds += [Goal(goal.assumptions, bound) for bound in real(node <= 1, -node <= 1)]
    return AllOf((Goal(tuple(assumptions), claim), *bounds))


def _bounded_sums(root: Node, samples: Samples) -> Iterator[Node]:
    """Yields the sums of products of sines in the root that stay within ±1 at the samples."""
    for node in in_order([root]):
        if node.operation not in ("add", "sub") or not all(map(_is_wave_product, node.arguments)):
            continue
        has_fewer_variables = variables_of([node]) < variables_of([root])
        if has_fewer_variables and (abs(samples.of(node)[0]) <= 1 + 1e-9).all():
            yield node


def _is_wave_product(node: Node) -> bool:
    """Whether it is a sine or a cosine times something else that is not constant."""
    varying = [factor for factor in operands(node, "mul") if number(factor) is None]
    return len(varying) >= 2 and any(factor.operation in ("sin", "cos") for factor in varying)
