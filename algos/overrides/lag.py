"""BF Lag: BF Line, and the same search towards a learned proposal u_φ(s, û)."""

from typing import Any

import numpy as np

from ...envs.compiled import loops
from ...envs.compiled.batched import Batched
from ...envs.compiled.jit import kernel
from ...envs.system import Array, System
from ..settings import ProposalSettings
from .brackets import SAFE_AT, SAFE_SLACK, UNSAFE_AT
from .line import BFLine
from .proposal import Proposal, propose
from .screening import now
from .search import Problem, Search, line_search, refine_line, scan_line, slack
from .segments import along, distances
from .shortcut import Shortcut, with_screening


class BFLag(BFLine):
    settings_model = ProposalSettings

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        super().__init__(system, settings, seed)
        self.proposal = Proposal(self.system, self.settings, self.rng)
        self._both_searches = Search(_nearer_of_two, self.system)
        self._counts = np.zeros(2, np.int64)
        """This epoch's proposals, and those of them that were unsafe."""

    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        with self.clock.proposal:
            proposals = self.proposal(states, nominal)
        with self.clock.constraint:
            controls, unsafe = self._both_searches(
                states, barriers, nominal, evasive, proposals, *self._resolution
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
def _nearer_of_two(
    problem: Problem, evasive: Array, proposals: Array, scan_points: int, refinements: int
) -> tuple[Array, int]:
    """The nearer of u_l and u_φ,l, and how many proposals were themselves unsafe."""
    count, nominal, low, high = len(evasive), problem.nominal, problem.low, problem.high
    brackets, lengths = scan_line(problem, evasive, np.full(count, np.inf), scan_points)
    within = brackets[SAFE_AT] * lengths
    points, values = line_search(problem, proposals, within, scan_points, refinements)
    to_points = distances(nominal, points, low, high)
    for row in range(count):
        # Where all of u_l's bracket is farther, it is not worth refining.
        if values[row] >= 0 and to_points[row] < brackets[UNSAFE_AT, row] * lengths[row]:
            brackets[SAFE_SLACK, row] = np.nan
    on_line, _ = refine_line(problem, evasive, brackets, scan_points, refinements)
    nearer = (values >= 0) & (to_points < distances(nominal, on_line, low, high))
    safe_proposals = (slack(problem, proposals, np.ones(count, np.bool_)) >= 0).sum()
    return along(on_line, points, 1.0 * nearer), count - safe_proposals


@with_screening
@kernel
def _whole(
    problem: Problem, evasive: Array, weights: Array, sizes: Array, counts: Array, *resolution: int
) -> tuple[Array, float]:
    started = now()
    features = loops.features(problem.model, problem.states)
    proposals = propose(weights, sizes, features, problem.nominal, problem.low, problem.high)
    seconds = now() - started
    controls, unsafe = _nearer_of_two(problem, evasive, proposals, *resolution)
    counts[0], counts[1] = counts[0] + len(controls), counts[1] + unsafe
    return controls, seconds
