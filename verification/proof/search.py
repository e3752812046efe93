"""The search through a plan for goals that the solver can close in the time that it is given."""

import functools
import time
from collections.abc import Callable, Iterable

import numpy as np

from ...compiler.symbolic import exact
from ...compiler.symbolic.graph import TRUE, Node, in_order, variables_of
from ...compiler.symbolic.reals import at
from . import plans
from .lemmas import Model
from .plans import AllOf, AnyOf, AtLeast, Plan
from .query import Goal, Query
from .samples import Samples

Proof = list[Query]
_LATER = 8
_INVERSES = {"asin", "acos", "atan", "atan2", "log"}


class Search:
    """`examine` is shown every state that the solver proposes, and raises for a counterexample."""

    def __init__(self, samples: Samples, deadline: float, examine: Callable[[Model], None]) -> None:
        self._samples = samples
        self._deadline = deadline
        self._examine = examine
        self._queries: dict[Goal, Query] = {}
        self._tried_for: dict[Query, float] = {}
        self.timeouts = 0

    def prove(self, plan: Plan, seconds: float, is_needed: bool = True) -> Proof | None:
        """`seconds` are for each goal."""
        if not is_needed and not self._is_plausible(plan):
            return None
        if isinstance(plan, AtLeast):
            return self._at_least(plan, seconds)
        if isinstance(plan, Goal):
            return self._goal(plan, seconds)
        if isinstance(plan, AnyOf):
            return self._any(plan, seconds, is_needed)
        proof: Proof | None = []
        for part in plan.plans:
            found = self.prove(part, seconds, is_needed)
            # A needed goal that comes later may yet have a counterexample.
            if found is None and not is_needed:
                return None
            proof = None if proof is None or found is None else proof + found
        return proof

    def needed(self, plan: Plan) -> list[Query]:
        """The goals that together say the same as the plan, for one that is not proved."""
        if isinstance(plan, Goal):
            return [self._query(plan)]
        if isinstance(plan, AtLeast):
            return self.needed(plans.split(plan))
        parts = plan.plans if isinstance(plan, AllOf) else plan.plans[-1:]
        return [query for part in parts for query in self.needed(part)]

    def _query(self, goal: Goal) -> Query:
        self._queries[goal] = self._queries.get(goal) or Query(goal)
        return self._queries[goal]

    def _any(self, plan: AnyOf, seconds: float, is_needed: bool) -> Proof | None:
        timeouts = self.timeouts
        for alternative in plan.plans:
            # Where one way was hard, the later and larger ones are seldom easier.
            allowed = seconds if self.timeouts == timeouts else seconds / _LATER
            if (
                proof := self.prove(
                    alternative, allowed, is_needed and alternative is plan.plans[-1]
                )
            ) is not None:
                return proof
        return None

    def _is_plausible(self, plan: Plan) -> bool:
        if isinstance(plan, AllOf):
            return all(map(self._is_plausible, plan.plans))
        if isinstance(plan, AnyOf):
            return self._is_plausible(plan.plans[-1])
        return not (isinstance(plan, Goal) and self._samples.refute(plan))

    def _goal(self, goal: Goal, seconds: float) -> Proof | None:
        if goal.claim is TRUE or goal.claim in goal.assumptions:
            return []
        timeouts = self.timeouts
        simpler = plans.with_unknown_cosines(goal, self._samples)
        if simpler and (proof := self.prove(simpler, seconds, False)) is not None:
            return proof
        for query in map(self._query, plans.with_fewer_assumptions(goal)):
            allowed = seconds if self.timeouts == timeouts else seconds / _LATER
            if query.holds is None and allowed > self._tried_for.get(query, 0):
                self._tried_for[query] = allowed
                left = self._deadline - time.monotonic()
                query.work(min(allowed, left), functools.partial(self._breaks, query.goal))
            if query.holds:
                return [query]
            self.timeouts += query.holds is None
        return None

    def _breaks(self, goal: Goal, model: Model) -> bool:
        self._examine(model)
        roots = [*goal.assumptions, ~goal.claim]
        known = variables_of(roots) <= model.keys()
        return known and all(holds is True for holds in exact.evaluate(roots, model))

    def _at_least(self, goal: AtLeast, seconds: float) -> Proof | None:
        """First undoes round trips, such as from a slip to a steering angle and back."""
        assumptions = goal.assumptions + plans.not_negative(goal.before)
        after = goal.after
        proof: Proof = []
        tried: set[Node] = set()
        while trip := next(
            (pair for pair in self._round_trips(after) if pair[0] not in tried), None
        ):
            tried.add(trip[0])
            same = Goal(assumptions, trip[0].equals(trip[1]))
            if (found := self.prove(same, seconds, False)) is not None:
                (after,) = at([after], trip[:1], trip[1:])
                proof = proof + found
        rest = self.prove(plans.split(goal._replace(after=after)), seconds)
        return None if rest is None else proof + rest

    def _round_trips(self, root: Node) -> Iterable[tuple[Node, Node]]:
        """Nodes behind an inverse function, each with an earlier one that seems to equal it."""
        behind: set[Node] = set()
        for node in in_order([root]):
            if node.operation in _INVERSES or not behind.isdisjoint(node.arguments):
                behind.add(node)
                earlier = [
                    part for part in in_order([node]) if part not in behind and not part.is_truth
                ]
                values, *others = self._samples.of(node, *earlier)
                for candidate, found in zip(earlier, others, strict=True):
                    if np.allclose(values, found, 1e-10, 1e-14):
                        yield node, candidate
                        break
