"""BF Lag: BF Line, and the same search towards a learned proposal u_φ(s, û)."""

from typing import Any

import numpy as np

from ...envs.compiled.jit import kernel
from ...envs.system import Array, System
from ..settings import ProposalSettings
from .line import BFLine
from .proposal import Proposal
from .search import Problem, Search, along, distances, line_search, slack


class BFLag(BFLine):
    settings_model = ProposalSettings

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        super().__init__(system, settings, seed)
        self.proposal = Proposal(self.system, self.settings, self.rng)
        self._second_search = Search(_towards_proposal, self.system)
        self._proposals = self._unsafe_proposals = 0

    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        on_line = super().replace(states, nominal, evasive, barriers)
        with self.clock.proposal:
            proposals = self.proposal(states, nominal)
        with self.clock.constraint:
            controls, unsafe = self._second_search(
                states, barriers, nominal, on_line, proposals, *self._resolution
            )
        self._proposals += len(states)
        self._unsafe_proposals += unsafe
        return controls

    def learn(self, states: Array, nominal: Array) -> dict[str, float]:
        self.proposal.fit(states, nominal, self.clock)
        metrics = {"kappa": self.proposal.kappa}
        if self._proposals:
            metrics["proposal_unsafe_rate"] = self._unsafe_proposals / self._proposals
        self._proposals = self._unsafe_proposals = 0
        return metrics

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"proposal": self.proposal.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.proposal.set_state(state["proposal"])


@kernel
def _towards_proposal(
    model: Any,
    states: Array,
    barriers: Array,
    nominal: Array,
    low: Array,
    high: Array,
    on_line: Array,
    proposals: Array,
    scan_points: int,
    refinements: int,
) -> tuple[Array, int]:
    """The nearer of u_l and u_φ,l, and how many proposals were themselves unsafe."""
    problem = Problem(model, states, barriers, nominal, low, high)
    to_beat = distances(nominal, on_line, low, high)
    points, values = line_search(problem, proposals, to_beat, scan_points, refinements)
    nearer = (values >= 0) & (distances(nominal, points, low, high) < to_beat)
    safe_proposals = (slack(problem, proposals, np.ones(len(states), np.bool_)) >= 0).sum()
    return along(on_line, points, 1.0 * nearer), len(states) - safe_proposals
