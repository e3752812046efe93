"""From a system to a verdict on each of its obligations."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ...common.inputs import InputError
from ...compiler.symbolic import exact
from ...compiler.symbolic.graph import FALSE, Node
from ...compiler.symbolic.reals import real
from ...envs.system import Array, System, first_states
from ...envs.tracing.comparison import FAILURES, compare, require_agreement
from ...envs.tracing.traced import Traced
from ..falsify import safe_states
from .counterexamples import Examiner, Refuted
from .lemmas import Model
from .obligations import Maths, Obligation, obligations
from .plans import not_negative
from .query import Goal, Query
from .rounding import rounding_fault
from .samples import Samples
from .search import Search

_ROLES = "evasive", "step", "margin", "barrier"
_SAMPLES = 2000
_STARTS = 100
_FIRST_TRY = 4.0
"""The seconds that each goal gets in the first round."""
_GROWTH = 4
"""Each round gives a goal this many times as long as the last one did."""


@dataclasses.dataclass
class Verdict:
    obligation: Obligation
    is_proved: bool = False
    seconds: float = 0.0
    queries: list[Query] = dataclasses.field(default_factory=list)
    """The proof, or else the goals that are left."""


@dataclasses.dataclass
class Result:
    verdicts: list[Verdict]
    assumptions: list[str]
    refuted: Refuted | None = None

    @property
    def is_proved(self) -> bool:
        return self.refuted is None and all(verdict.is_proved for verdict in self.verdicts)


def prove(
    system: System, seconds: float, tell: Callable[[Verdict], None] = lambda _: None
) -> Result:
    """Tries to prove each of a system's obligations.

    Args:
        system: A compiled system.
        seconds: The time for all the obligations together.
        tell: It is called with a verdict after each try.

    Returns:
        A verdict for each obligation, and the counterexample if one was found.
    """
    deadline = time.monotonic() + seconds
    maths = Maths(Traced(system))
    result = Result([Verdict(obligation) for obligation in obligations(maths)], maths.assumptions())
    states = _sampled(maths)
    if len(states) == 0:
        states = _solved_for(maths, deadline)
    if len(states) == 0:
        unknown = Obligation("the safe set is not empty", None, "no state in it was found")
        return Result([Verdict(unknown), *result.verdicts], result.assumptions)
    examiner = Examiner(maths, states)
    search = Search(Samples(maths.state, states), deadline, examiner.examine)
    try:
        examiner.descend()
        result.verdicts += map(Verdict, _probe(maths, examiner, states))
        _work(search, result.verdicts, deadline, tell)
    except Refuted as refuted:
        result.refuted = refuted
    for verdict in result.verdicts:
        if not verdict.is_proved and verdict.obligation.plan is not None:
            verdict.queries = search.needed(verdict.obligation.plan)
    return result


def _probe(maths: Maths, examiner: Examiner, samples: Array) -> list[Obligation]:
    """Holds the proof's reading of the system against the code that runs.

    A difference raises an error, or is returned as an obligation that cannot be met.
    """
    traced = maths.traced
    size = len(maths.state)
    probes = require_agreement(traced, _ROLES)
    compare(traced, ("evasive", "margin", "barrier"), samples)
    examiner.on_the_system(np.vstack(probes)[:, :size])
    fault = rounding_fault(maths, examiner.safe(probes.ordinary[:, :size]))
    return [fault] if fault else []


def _work(
    search: Search, verdicts: list[Verdict], deadline: float, tell: Callable[[Verdict], None]
) -> None:
    """Works on the verdicts in rounds, until each is decided or the time is up.

    A goal gets more time in each round, so that a hard one does not hide an easy counterexample.
    """
    patience = _FIRST_TRY
    waiting = list(verdicts)
    while waiting and time.monotonic() < deadline:
        for verdict in list(waiting):
            started = time.monotonic()
            plan = verdict.obligation.plan
            search.timeouts = 0
            proof = None if plan is None else search.prove(plan, patience)
            verdict.is_proved = proof is not None
            verdict.seconds += time.monotonic() - started
            verdict.queries = list(dict.fromkeys(proof or ()))
            if verdict.is_proved or not search.timeouts:
                waiting.remove(verdict)
            tell(verdict)
        patience *= _GROWTH


def _sampled(maths: Maths) -> Array:
    """Returns safe states in the domain, many of them at the edge. There may be none."""
    system = maths.traced.system
    rng = np.random.default_rng(0)
    starts = states = np.empty((0, system.state_size))
    # There may be no safe start, or the system's own code may raise.
    with contextlib.suppress(*FAILURES):
        starts = first_states(system, rng, _STARTS)
        states = next(safe_states(system, rng, _SAMPLES, system.sample))[:_SAMPLES]
    outside = starts[~maths.in_domain(starts)]
    if len(outside):
        raise InputError(f"an episode starts at {outside[0].tolist()}, which is not in the domain")
    return states[maths.in_domain(states)]


def _solved_for(maths: Maths, deadline: float) -> Array:
    """Asks the solver for one safe state. The result is empty if it cannot tell."""
    # A counterexample to the claim "false" is any state that meets the assumptions.
    query = Query(Goal((maths.domain, *not_negative(maths.now(maths.level_role))), FALSE))
    found = []
    inside: list[Node] = real(maths.domain, maths.barrier >= 0)

    def is_safe(model: Model) -> bool:
        state = {coordinate: model.get(coordinate, Fraction(0)) for coordinate in maths.state}
        if exact.all_hold(inside, state):
            found.append(list(state.values()))
        return bool(found)

    query.work(deadline - time.monotonic(), is_safe)
    if query.holds:
        raise InputError("the safe set is empty: no state has h ≥ 0, so there is nothing to prove")
    return np.array(found, float).reshape(-1, len(maths.state))
