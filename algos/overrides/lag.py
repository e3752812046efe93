"""BF Lag: BF Line, and the same search towards a learned proposal u_φ(s, û)."""

from typing import Any, NamedTuple

import numpy as np

from ...compiler.kernels.arrays import choose
from ...compiler.kernels.jit import kernel
from ...compiler.kernels.timer import now
from ...envs.compiled import models
from ...envs.system import Array, System
from ..clock import PROPOSAL
from ..settings import ProposalSettings
from .line import BFLine
from .question import Question
from .search.brackets import (
    SAFE_AT,
    SAFE_SLACK,
    UNSAFE_AT,
    Scan,
    problem_of,
    refine_line,
    scan_line,
    slack,
)
from .search.proposal import Proposal, propose
from .search.segments import distances


class _Learned(NamedTuple):
    scan: Scan
    weights: Array
    sizes: Array
    """The proposal network's layers, whose numbers are in `weights`."""
    counts: Array
    """The search adds the number of proposals to the first, and of unsafe ones to the second."""


@kernel
def _nearer_of_two(question: Question, arguments: _Learned) -> Array:
    """Searches towards the backup control and towards the proposal, and takes the nearer answer."""
    scan, weights, sizes, counts = arguments
    states, nominal, evasive = question.states, question.nominal, question.evasive
    problem = problem_of(question, scan)
    started = now()
    low = scan.low
    high = scan.high
    features = models.features(scan.model, states)
    proposals = propose(weights, sizes, features, nominal, low, high)
    question.seconds[PROPOSAL] += now() - started
    counts[0] += len(states)
    counts[1] += len(states) - (slack(problem, proposals) >= 0).sum()

    # The line to the proposal is scanned only as far out as the line to ũ has found a safe point.
    on_line, lengths = scan_line(problem, evasive, np.full(len(states), np.inf))
    learned, _ = scan_line(problem, proposals, on_line[SAFE_AT] * lengths)
    points = refine_line(problem, proposals, learned)
    to_points = distances(nominal, points, low, high)
    is_safe = learned[SAFE_SLACK] >= 0
    for row in range(len(states)):
        # Where all of the bracket towards ũ is farther, it is not worth refining.
        if is_safe[row] and to_points[row] < on_line[UNSAFE_AT, row] * lengths[row]:
            on_line[SAFE_SLACK, row] = np.nan
    others = refine_line(problem, evasive, on_line)
    is_nearer = to_points < distances(nominal, others, low, high)
    return choose(is_safe & is_nearer, points, others)


class BFLag(BFLine):
    settings_model = ProposalSettings
    kernel = _nearer_of_two
    _needs_equations = True

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        super().__init__(system, settings, seed)
        self.proposal = Proposal(self.system, self.settings, self.rng)
        self._counts = np.zeros(2, np.int64)

    def _arguments(self) -> Any:
        network = self.proposal.network
        return _Learned(super()._arguments(), network.array, network.sizes, self._counts)

    def learn(self, states: Array, nominal: Array) -> dict[str, float]:
        self.proposal.fit(states, nominal, self.clock)
        metrics = {"kappa": self.proposal.kappa}
        if self._counts[0]:
            metrics["proposal_unsafe_rate"] = float(self._counts[1] / self._counts[0])
        self._counts.fill(0)
        return metrics

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"proposal": self.proposal.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.proposal.set_state(state["proposal"])
