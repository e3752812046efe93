"""The search through a plan for goals that the solver can close in the time that it is given."""

import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ....envs.symbolic import exact
from ....envs.symbolic.graph import TRUE, Node, in_order, substitute, variables_of
from ....envs.symbolic.reals import at
from . import plans
from .lemmas import Model
from .plans import AllOf, AnyOf, AtLeast, Plan
from .query import Goal, Query
from .samples import Samples

Proof = list[Query]
_INVERSES = {"asin", "acos", "atan", "atan2", "log"}


class Search:
    """`examine` is shown every state that the solver proposes, and raises for a counterexample."""

    def __init__(self, samples: Samples, deadline: float, examine: Callable[[Model], None]) -> None:
        self._samples, self._deadline, self._examine = samples, deadline, examine
        self._queries: dict[Goal, Query] = {}
        self.left_open: list[Query] = []
        """Those of the needed goals that were not closed."""
        self.was_short_of_time = False

    def prove(self, plan: Plan, seconds: float, is_needed: bool = True) -> Proof | None:
        """`seconds` are for each goal."""
        if not is_needed and not self._is_plausible(plan):
            return None
        if isinstance(plan, AtLeast):
            return self._at_least(plan, seconds)
        if isinstance(plan, Goal):
            return self._goal(plan, seconds, is_needed)
        if isinstance(plan, AnyOf):
            *guesses, last = plan.plans
            found = _first(self.prove(own, seconds, False) for own in guesses)
            return self.prove(last, seconds, is_needed) if found is None else found
        proof: Proof | None = []
        for part in plan.plans:
            found = self.prove(part, seconds, is_needed)
            # A needed goal that comes later may yet have a counterexample.
            if found is None and not is_needed:
                return None
            proof = None if proof is None or found is None else proof + found
        return proof

    def _is_plausible(self, plan: Plan) -> bool:
        if isinstance(plan, AllOf):
            return all(map(self._is_plausible, plan.plans))
        if isinstance(plan, AnyOf):
            return self._is_plausible(plan.plans[-1])
        return not (isinstance(plan, Goal) and self._samples.refute(plan))

    def _goal(self, goal: Goal, seconds: float, is_needed: bool) -> Proof | None:
        if goal.claim is TRUE or goal.claim in goal.assumptions:
            return []
        simpler = plans.with_unknown_cosines(goal, self._samples)
        if simpler and (proof := self.prove(simpler, seconds, False)) is not None:
            return proof
        for own in plans.with_fewer_assumptions(goal):
            query = self._queries[own] = self._queries.get(own) or Query(own)
            allowed = min(seconds, self._deadline - time.monotonic())
            if query.holds is None and allowed > query.longest_try:
                query.work(allowed, lambda model, own=own: self._breaks(own, model))  # type: ignore[misc]
            if query.holds:
                return [query]
            if query.holds is None:
                # More assumptions seldom make a hard goal easier.
                seconds, self.was_short_of_time = seconds / 4, True
        self.left_open += [query] * is_needed
        return None

    def _breaks(self, goal: Goal, model: Model) -> bool:
        self._examine(model)
        roots = [*goal.assumptions, ~goal.claim]
        known = variables_of(roots) <= model.keys()
        return known and all(own is True for own in exact.evaluate(roots, model))

    def _at_least(self, goal: AtLeast, seconds: float) -> Proof | None:
        """First undoes round trips, such as from a slip to a steering angle and back."""
        assumptions, after = goal.assumptions + plans.not_negative(goal.before), goal.after
        proof: Proof = []
        tried: set[Node] = set()
        while trip := next((own for own in self._round_trips(after) if own[0] not in tried), None):
            tried.add(trip[0])
            same = Goal(assumptions, trip[0].equals(trip[1]))
            if (found := self.prove(same, seconds, False)) is not None:
                (after,), proof = at([after], trip[:1], trip[1:]), proof + found
        rest = self.prove(plans.split(goal._replace(after=after)), seconds)
        return None if rest is None else proof + rest

    def _round_trips(self, root: Node) -> Iterable[tuple[Node, Node]]:
        """Nodes behind an inverse function, each with an earlier one that seems to equal it."""
        behind: set[Node] = set()
        for node in in_order([root]):
            if node.operation in _INVERSES or not behind.isdisjoint(node.arguments):
                behind.add(node)
                earlier = [own for own in in_order([node]) if own not in behind and not own.is_truth]
                values, *others = self._samples.of(node, *earlier)
                for own, found in zip(earlier, others):
                    if np.allclose(values, found, 1e-10, 1e-14):
                        yield node, own
                        break


def _first(proofs: Iterable[Proof | None]) -> Proof | None:
    return next((own for own in proofs if own is not None), None)
