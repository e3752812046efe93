"""BF Lag: BF Line, and the same search towards a learned proposal u_φ(s, û)."""

from typing import Any

import numpy as np
import torch

from ...envs.jit import kernel
from ...envs.system import Array, System
from ..networks import Network, adam, minibatches, require_finite
from ..settings import ProposalSettings
from .line import BFLine
from .search import Problem, Search, check, distances, line_search

_DIFFERENCE = 1e-4
"""Half the width of the central differences, in action units."""


class BFLag(BFLine):
    settings_model = ProposalSettings

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        super().__init__(system, settings, seed)
        state = np.array([system.start(np.random.default_rng(0))[: system.state_size]], float)
        inputs = system.features(state).shape[1] + self._axes
        width = self.settings.proposal_hidden_size
        self.network = Network([inputs, width, width, self._axes], self.rng)
        self.optimizer = adam(self.network, self.settings.proposal_learning_rate)
        self.kappa: float = self.settings.initial_kappa
        self._second_search = Search(_towards_proposal, system)
        self._proposals = self._unsafe_proposals = 0

    def propose(self, states: Array, nominal: Array) -> Array:
        """u_φ(s, û), which is within the limits but need not be safe."""
        outputs = self.network.predict(self._inputs(states, self.system.to_actions(nominal)))
        return self.system.to_controls(np.tanh(outputs))

    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        on_line = super().replace(states, nominal, evasive, barriers)
        with self.clock.proposal:
            proposals = self.propose(states, nominal)
        with self.clock.constraint:
            controls, unsafe = self._second_search(
                states, barriers, nominal, on_line, proposals, *self._resolution
            )
        self._proposals += len(states)
        self._unsafe_proposals += unsafe
        return controls

    def learn(self, states: Array, nominal: Array) -> dict[str, float]:
        """Descend L = ½‖û − u_φ‖² − κ min(c_h, cap) in φ, then move κ against the constraint."""
        settings, clock = self.settings, self.clock
        with clock.barrier_forward:
            barriers = self.system.barrier(states)
        with clock.proposal_forward:
            wanted = self.system.to_actions(nominal)
            columns = self._inputs(states, wanted), wanted.astype(np.float32), states, barriers
        steps, size = settings.proposal_steps, settings.proposal_batch
        mean_constraint = 0.0
        for inputs, targets, *situation in minibatches(self.rng, steps, size, *columns):
            with clock.proposal_forward:
                actions = torch.tanh(self.network(inputs))
            with clock.constraint_forward:
                cap = settings.constraint_cap
                constraint = CappedConstraint.apply(actions, self.system, *situation, cap).mean()
            with clock.lagrangian_forward:
                squares = torch.nn.functional.mse_loss(
                    actions, torch.from_numpy(targets), reduction="sum"
                )
                lagrangian = squares / (2 * len(targets)) - self.kappa * constraint
            with clock.lagrangian_backward:
                self.network.weights.grad = None
                lagrangian.backward()
                self.optimizer.step()
            mean_constraint += constraint.item() / steps
        require_finite("BF Lag's Lagrangian", self.network.array + mean_constraint)
        self.kappa = max(0.0, self.kappa - settings.kappa_rate * mean_constraint)

        metrics = {"kappa": self.kappa}
        if self._proposals:
            metrics["proposal_unsafe_rate"] = self._unsafe_proposals / self._proposals
        self._proposals = self._unsafe_proposals = 0
        return metrics

    def get_state(self) -> dict[str, Any]:
        moments = self.optimizer.state.get(self.network.weights, {})
        return super().get_state() | {
            "weights": self.network.array.copy(),
            "moments": {name: value.numpy().copy() for name, value in moments.items()},
            "kappa": self.kappa,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.network.array[:], self.kappa = state["weights"], state["kappa"]
        moments = {name: torch.tensor(value) for name, value in state["moments"].items()}
        self.optimizer.state[self.network.weights] = moments

    def _inputs(self, states: Array, actions: Array) -> Array:
        return np.concatenate([self.system.features(states), actions], axis=1, dtype=np.float32)


class CappedConstraint(torch.autograd.Function):
    """min(c_h, cap) as a function of actions.

    The gradient comes from central differences, so that the barrier is written only once. It is
    zero above the cap, and those samples need none.
    """

    @staticmethod
    def forward(
        ctx: Any, actions: torch.Tensor, system: System, states: Array, barriers: Array, cap: float
    ) -> torch.Tensor:
        points = actions.detach().numpy().astype(np.float64)
        values = system.constraint(states, system.to_controls(points), barriers)
        ctx.problem = system, states, barriers, points, np.flatnonzero(values < cap)
        return torch.from_numpy(np.minimum(values, cap)).to(actions.dtype)

    @staticmethod
    def backward(ctx: Any, *upstream: torch.Tensor) -> Any:
        system, states, barriers, points, rows = ctx.problem
        outer = upstream[0].numpy()
        gradients = np.zeros(points.shape, outer.dtype)
        if len(rows):
            axes = points.shape[1]
            probes, widths = _straddle(points[rows])
            repeated = rows.repeat(2 * axes)
            values = system.constraint(
                states.take(repeated, axis=0), system.to_controls(probes), barriers[repeated]
            )
            rises = (values[1::2] - values[::2]).reshape(-1, axes)
            gradients[rows] = outer[rows, None] * rises / widths
        return torch.from_numpy(gradients), None, None, None, None


@kernel
def _straddle(points: Array) -> tuple[Array, Array]:
    """A pair of actions around each point on each axis, within [−1, 1], and how far apart."""
    count, axes = points.shape
    probes, widths = np.empty((count, axes, 2, axes)), np.empty_like(points)
    for row, axis in np.ndindex(count, axes):
        for side, other in np.ndindex(2, axes):
            probes[row, axis, side, other] = points[row, other]
        below, above = points[row, axis] - _DIFFERENCE, points[row, axis] + _DIFFERENCE
        probes[row, axis, 0, axis], probes[row, axis, 1, axis] = max(below, -1.0), min(above, 1.0)
        widths[row, axis] = probes[row, axis, 1, axis] - probes[row, axis, 0, axis]
    return probes.reshape((-1, axes)), widths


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
    points, found = line_search(problem, proposals, to_beat, scan_points, refinements)
    nearer = found & (distances(nominal, points, low, high) < to_beat)
    safe_proposals = check(problem, proposals, np.ones(len(states), np.bool_)).sum()
    return np.where(nearer.reshape((-1, 1)), points, on_line), len(states) - safe_proposals
