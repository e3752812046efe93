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
from ...envs.system import Array, System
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
_SAMPLES, _STARTS = 2000, 100
_FIRST_TRY, _GROWTH = 4.0, 4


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
    """Tries to prove each obligation within `seconds`. It calls `tell` after each try."""
    deadline = time.monotonic() + seconds
    maths = Maths(Traced(system))
    result = Result([Verdict(obligation) for obligation in obligations(maths)], maths.assumptions())
    states = _sampled(maths)
    states = states if len(states) else _solved_for(maths, deadline)
    if not len(states):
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
    """Holds the proof's reading of the system against the code that runs. A difference raises an
    error, or is an obligation that cannot be met."""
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
    """Gives each goal more time in each round, so a hard one does not hide an easy
    counterexample."""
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
    """Safe states in the domain, many of them at its edge. There may be none."""
    system = maths.traced.system
    rng = np.random.default_rng(0)
    starts = states = np.empty((0, system.state_size))
    # There may be no safe start, or the system's own code may raise.
    with contextlib.suppress(*FAILURES):
        starts = np.array([system.start(rng)[: system.state_size] for _ in range(_STARTS)], float)
        states = next(safe_states(system, rng, _SAMPLES, system.sample))[:_SAMPLES]
    if len(outside := starts[~maths.in_domain(starts)]):
        raise InputError(f"an episode starts at {outside[0].tolist()}, which is not in the domain")
    return states[maths.in_domain(states)]


def _solved_for(maths: Maths, deadline: float) -> Array:
    """One safe state from the solver, or none if it cannot tell."""
    query = Query(Goal((maths.domain, *not_negative(maths.now(maths.level_role))), FALSE))
    found = []
    inside: list[Node] = real(maths.domain, maths.barrier >= 0)

    def is_safe(model: Model) -> bool:
        state = {coordinate: model.get(coordinate, Fraction(0)) for coordinate in maths.state}
        if all(holds is True for holds in exact.evaluate(inside, state)):
            found.append(list(state.values()))
        return bool(found)

    query.work(deadline - time.monotonic(), is_safe)
    if query.holds:
        raise InputError("the safe set is empty: no state has h ≥ 0, so there is nothing to prove")
    return np.array(found, float).reshape(-1, len(maths.state))
