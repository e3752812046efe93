"""Ways to split a goal into smaller ones that imply it."""

from collections.abc import Iterator, Sequence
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
    plans: tuple["Plan", ...]


class AnyOf(NamedTuple):
    """Each plan is enough. The last one is also needed."""

    plans: tuple["Plan", ...]


class AtLeast(NamedTuple):
    """Wherever `before` ≥ 0, `after` ≥ `share` × `before`."""

    assumptions: Assumptions
    after: Node
    before: Node
    share: Fraction


Plan = Goal | AllOf | AnyOf | AtLeast


def not_negative(value: Node) -> Assumptions:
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
    ours = variables_of([first])
    other = variables_of([second])
    return len(ours & other) / (len(ours | other) or 1)


def with_fewer_assumptions(goal: Goal) -> list[Goal]:
    """Versions of the goal with ever more of its assumptions. The last is the goal itself."""
    inside = set(in_order([goal.claim]))

    def adds(assumption: Node) -> set[str]:
        return {node.operation for node in in_order([assumption], inside)}

    given = [
        (assumption, adds(assumption)) for assumption in goal.assumptions if assumption is not TRUE
    ]
    tiers = {VARIABLE, *_COSTLY}, {VARIABLE}, set[str]()
    chosen = (
        tuple(assumption for assumption, added in given if not added & banned) for banned in tiers
    )
    return [Goal(assumptions, goal.claim) for assumptions in dict.fromkeys(chosen)]


def with_unknown_cosines(goal: Goal, samples: Samples) -> AllOf | None:
    """A sum of products of sines that stays within ±1 becomes any number in that range.

    The cosine of a sum is one, when it is written out. Often no more about it matters.
    """
    found = list(dict.fromkeys(_bounded_sums(goal.claim, samples)))
    if not found:
        return None
    unknowns = {node: variable("within_one", node) for node in found}
    *assumptions, claim = substitute([*goal.assumptions, goal.claim], unknowns)
    bounds = [
        Goal(goal.assumptions, *real(side <= 1))
        for wave_sum in found
        for side in (wave_sum, -wave_sum)
    ]
    assumptions += real(
        *(side <= 1 for unknown in unknowns.values() for side in (unknown, -unknown))
    )
    return AllOf((Goal(tuple(assumptions), claim), *bounds))


def _bounded_sums(root: Node, samples: Samples) -> Iterator[Node]:
    def is_wave_times(node: Node) -> bool:
        factors: Sequence[Node] = operands(node, "mul")
        is_constant = sum(number(factor) is None for factor in factors) < 2
        return not is_constant and any(factor.operation in ("sin", "cos") for factor in factors)

    for node in in_order([root]):
        is_sum = node.operation in ("add", "sub") and all(map(is_wave_times, node.arguments))
        is_part = is_sum and variables_of([node]) < variables_of([root])
        if is_part and (abs(samples.of(node)[0]) <= 1 + 1e-9).all():
            yield node
