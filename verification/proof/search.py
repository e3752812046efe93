"""The search through a plan for goals that the solver can close in the time that it is given."""

import functools
import time
from collections.abc import Callable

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
"""After one way has run out of time, the next gets this many times less. It is seldom easier."""
_INVERSES = {"asin", "acos", "atan", "atan2", "log"}


class Search:
    """Proves plans, and keeps each query with its lemmas from one try to the next.

    `examine` is shown every state that the solver proposes, and raises for a counterexample.
    """

    def __init__(self, samples: Samples, deadline: float, examine: Callable[[Model], None]) -> None:
        self._samples = samples
        self._deadline = deadline
        self._examine = examine
        self._queries: dict[Goal, Query] = {}
        self._tried_for: dict[Query, float] = {}
        """The most seconds that each query has been given."""
        self.timeouts = 0

    def prove(self, plan: Plan, seconds: float, is_needed: bool = True) -> Proof | None:
        """Returns the queries that prove the plan, or None if it is not proved.

        Args:
            plan: What to prove.
            seconds: The time for each of its goals.
            is_needed: False for a plan that is only a guess at a shortcut, and may well be false.
        """
        if not is_needed and not self._is_plausible(plan):
            return None
        if isinstance(plan, AtLeast):
            return self._at_least(plan, seconds)
        if isinstance(plan, Goal):
            return self._goal(plan, seconds)
        if isinstance(plan, AnyOf):
            return self._any(plan, seconds, is_needed)
        return self._all(plan, seconds, is_needed)

    def needed(self, plan: Plan) -> list[Query]:
        """Returns the queries that together say the same as the plan, to show what is left."""
        if isinstance(plan, Goal):
            return [self._query(plan)]
        if isinstance(plan, AtLeast):
            return self.needed(plans.split(plan))
        parts = plan.plans if isinstance(plan, AllOf) else plan.plans[-1:]
        return [query for part in parts for query in self.needed(part)]

    def _query(self, goal: Goal) -> Query:
        if goal not in self._queries:
            self._queries[goal] = Query(goal)
        return self._queries[goal]

    def _all(self, plan: AllOf, seconds: float, is_needed: bool) -> Proof | None:
        proof: Proof = []
        is_proved = True
        for part in plan.plans:
            found = self.prove(part, seconds, is_needed)
            if found is not None:
                proof += found
            elif is_needed:
                # The search goes on, since a later part may yet have a counterexample.
                is_proved = False
            else:
                return None
        return proof if is_proved else None

    def _any(self, plan: AnyOf, seconds: float, is_needed: bool) -> Proof | None:
        timeouts = self.timeouts
        for alternative in plan.plans:
            allowed = seconds if self.timeouts == timeouts else seconds / _LATER
            is_last = alternative is plan.plans[-1]
            proof = self.prove(alternative, allowed, is_needed and is_last)
            if proof is not None:
                return proof
        return None

    def _is_plausible(self, plan: Plan) -> bool:
        """Whether the samples leave it possible that the plan is true."""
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
        if simpler:
            proof = self.prove(simpler, seconds, is_needed=False)
            if proof is not None:
                return proof
        for query in map(self._query, plans.with_fewer_assumptions(goal)):
            allowed = seconds if self.timeouts == timeouts else seconds / _LATER
            if query.holds is None and allowed > self._tried_for.get(query, 0):
                self._tried_for[query] = allowed
                left = self._deadline - time.monotonic()
                query.work(min(allowed, left), functools.partial(self._breaks, query.goal))
            if query.holds:
                return [query]
            if query.holds is None:
                self.timeouts += 1
        return None

    def _breaks(self, goal: Goal, model: Model) -> bool:
        """Whether the solver's state is a counterexample to the goal, with the true functions."""
        self._examine(model)
        tests = [*goal.assumptions, ~goal.claim]
        return variables_of(tests) <= model.keys() and exact.all_hold(tests, model)

    def _at_least(self, goal: AtLeast, seconds: float) -> Proof | None:
        """Simplifies the goal by undoing its round trips, and then proves it in parts."""
        assumptions = goal.assumptions + plans.not_negative(goal.before)
        after = goal.after
        proof: Proof = []
        tried: set[Node] = set()
        while True:
            trip = self._round_trip(after, tried)
            if trip is None:
                break
            end, start = trip
            tried.add(end)
            found = self.prove(Goal(assumptions, end.equals(start)), seconds, is_needed=False)
            if found is not None:
                (after,) = at([after], [end], [start])
                proof += found
        rest = self.prove(plans.split(goal._replace(after=after)), seconds)
        return None if rest is None else proof + rest

    def _round_trip(self, root: Node, tried: set[Node]) -> tuple[Node, Node] | None:
        """Finds a node behind an inverse function, and an earlier one that seems to equal it.

        An example is a slip angle that is turned into a steering angle and back.
        """
        behind: set[Node] = set()
        for node in in_order([root]):
            if node.operation not in _INVERSES and behind.isdisjoint(node.arguments):
                continue
            behind.add(node)
            if node in tried:
                continue
            earlier = [part for part in in_order([node]) if not (part in behind or part.is_truth)]
            values, *earlier_values = self._samples.of(node, *earlier)
            for candidate, found in zip(earlier, earlier_values, strict=True):
                if np.allclose(values, found, rtol=1e-10, atol=1e-14):
                    return node, candidate
        return None
