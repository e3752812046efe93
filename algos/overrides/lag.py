"""BF Lag: BF Line, and the same search towards a learned proposal u_φ(s, û)."""

from typing import Any

import numpy as np

from ...envs.compiled import loops
from ...envs.compiled.batched import Batched
from ...envs.compiled.jit import kernel
from ...envs.system import Array, System
from ..settings import ProposalSettings
from .line import BFLine, towards_evasive
from .proposal import Proposal, propose
from .screening import now
from .search import Problem, Search, line_search, slack
from .segments import along, distances
from .shortcut import Shortcut, with_screening


class BFLag(BFLine):
    settings_model = ProposalSettings

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        super().__init__(system, settings, seed)
        self.proposal = Proposal(self.system, self.settings, self.rng)
        self._second_search = Search(_towards_proposal, self.system)
        self._counts = np.zeros(2, np.int64)
        """This epoch's proposals, and those of them that were unsafe."""

    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        on_line = super().replace(states, nominal, evasive, barriers)
        with self.clock.proposal:
            proposals = self.proposal(states, nominal)
        with self.clock.constraint:
            controls, unsafe = self._second_search(
                states, barriers, nominal, on_line, proposals, *self._resolution
            )
        self._counts += len(states), unsafe
        return controls

    def _in_one_call(self) -> Shortcut | None:
        if type(self.system).features is not Batched.features:
            return None
        network = self.proposal.network.array, self.proposal.network.sizes
        return Shortcut(_whole, self.system, *network, self._counts, *self._resolution)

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


@kernel
def _towards_proposal(
    problem: Problem, on_line: Array, proposals: Array, scan_points: int, refinements: int
) -> tuple[Array, int]:
    """The nearer of u_l and u_φ,l, and how many proposals were themselves unsafe."""
    states, nominal, low, high = problem.states, problem.nominal, problem.low, problem.high
    to_beat = distances(nominal, on_line, low, high)
    points, values = line_search(problem, proposals, to_beat, scan_points, refinements)
    nearer = (values >= 0) & (distances(nominal, points, low, high) < to_beat)
    safe_proposals = (slack(problem, proposals, np.ones(len(states), np.bool_)) >= 0).sum()
    return along(on_line, points, 1.0 * nearer), len(states) - safe_proposals


@with_screening
@kernel
def _whole(
    problem: Problem, evasive: Array, weights: Array, sizes: Array, counts: Array, *resolution: int
) -> tuple[Array, float]:
    on_line, started = towards_evasive(problem, evasive, *resolution), now()
    features = loops.features(problem.model, problem.states)
    proposals = propose(weights, sizes, features, problem.nominal, problem.low, problem.high)
    seconds = now() - started
    controls, unsafe = _towards_proposal(problem, on_line, proposals, *resolution)
    counts[0], counts[1] = counts[0] + len(controls), counts[1] + unsafe
    return controls, seconds
