"""u_φ, BF Lag's learned guess at the nearest safe control, and its Lagrangian."""

from typing import Any

import numpy as np
import torch

from ...envs.compiled.jit import kernel
from ...envs.system import Array, System, to_actions, to_controls
from ..networks import mlp
from ..networks.modules import Linearisation, Network, adam, minibatches, require_finite
from ..rllib.clock import Clock
from ..settings import ProposalSettings

_DIFFERENCE = 1e-4
"""Half the width of the central differences, in action units."""


class Proposal:
    """A network squashed into the control limits. What it proposes need not be safe."""

    def __init__(
        self, system: System, settings: ProposalSettings, rng: np.random.Generator
    ) -> None:
        self.system, self.settings, self.rng = system, settings, rng
        state = np.array([system.start(np.random.default_rng(0))[: system.state_size]], float)
        axes, width = len(system.control_low), settings.proposal_hidden_size
        self.network = Network([system.features(state).shape[1] + axes, width, width, axes], rng)
        self.optimizer = adam(self.network, settings.proposal_learning_rate)
        self.kappa = settings.initial_kappa

    def __call__(self, states: Array, nominal: Array) -> Array:
        features, network = self.system.features(states), self.network
        return _propose(network.array, network.sizes, features, nominal, *self.system.limits)

    def fit(self, states: Array, nominal: Array, clock: Clock) -> None:
        """Descend the Lagrangian in φ, then move κ against the mean constraint."""
        with clock.barrier_forward:
            barriers = self.system.barrier(states)
        with clock.proposal_forward:
            inputs = _inputs(self.system.features(states), nominal, *self.system.limits)
        steps, size = self.settings.proposal_steps, self.settings.proposal_batch
        mean_constraint = 0.0
        for batch in minibatches(self.rng, steps, size, inputs, states, barriers):
            loss, gradient, constraint = self.lagrangian(clock, *batch)
            require_finite("BF Lag's Lagrangian", loss)
            with clock.lagrangian_backward:
                self.network.weights.grad = torch.from_numpy(gradient)
                self.optimizer.step()
            mean_constraint += constraint / steps
        self.kappa = max(0.0, self.kappa - self.settings.kappa_rate * mean_constraint)

    def lagrangian(
        self, clock: Clock, inputs: Array, states: Array, barriers: Array
    ) -> tuple[float, Array, float]:
        """L = mean(½‖û − u_φ‖² − κ min(c_h, cap)), its gradient in φ, and the mean capped c_h."""
        system, cap, count = self.system, self.settings.constraint_cap, len(inputs)
        with clock.proposal_forward:
            point = Linearisation(self.network, inputs)
            actions = np.tanh(point.outputs, dtype=np.float64)
        with clock.constraint_forward:
            slack = system.constraint(states, system.to_controls(actions), barriers)
        with clock.lagrangian_forward:
            offsets = actions - inputs[:, -actions.shape[1] :]
            constraint = float(np.minimum(slack, cap).sum() / count)
            loss = float(np.vdot(offsets, offsets)) / count / 2 - self.kappa * constraint
        with clock.lagrangian_backward:
            slopes = offsets
            if len(rows := np.flatnonzero(slack < cap)):
                under_cap = states[rows], actions[rows], barriers[rows]
                slopes[rows] -= self.kappa * constraint_gradient(system, *under_cap)
            return loss, point.pull_back(slopes * (1 - actions**2) / count), constraint

    def get_state(self) -> dict[str, Any]:
        moments = self.optimizer.state.get(self.network.weights, {})
        return {
            "weights": self.network.array.copy(),
            "moments": {name: value.numpy().copy() for name, value in moments.items()},
            "kappa": self.kappa,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.network.array[:], self.kappa = state["weights"], state["kappa"]
        moments = {name: torch.tensor(value) for name, value in state["moments"].items()}
        self.optimizer.state[self.network.weights] = moments


def constraint_gradient(system: System, states: Array, actions: Array, barriers: Array) -> Array:
    """∂c_h/∂action by central differences, so that the barrier is written only once."""
    probes, widths = _straddle(actions)
    each = 2 * actions.shape[1]
    values = system.constraint(
        states.repeat(each, axis=0), system.to_controls(probes), barriers.repeat(each)
    )
    return (values[1::2] - values[::2]).reshape(actions.shape) / widths


@kernel
def _straddle(points: Array) -> tuple[Array, Array]:
    """A pair of actions around each point on each axis, within [−1, 1], and how far apart."""
    count, axes = points.shape
    probes, widths = np.empty((count, axes, 2, axes)), np.empty_like(points)
    for row, axis in np.ndindex(count, axes):
        for side, other in np.ndindex(2, axes):
            probes[row, axis, side, other] = points[row, other]
        centre = float(points[row, axis])
        below, above = max(centre - _DIFFERENCE, -1.0), min(centre + _DIFFERENCE, 1.0)
        probes[row, axis, 0, axis], probes[row, axis, 1, axis] = below, above
        widths[row, axis] = above - below
    return probes.reshape((-1, axes)), widths


@kernel
def _inputs(features: Array, nominal: Array, low: Array, high: Array) -> Array:
    actions, split = to_actions(nominal, low, high), features.shape[1]
    inputs = np.empty((len(actions), split + len(low)), np.float32)
    for row, column in np.ndindex(inputs.shape):
        inputs[row, column] = (
            features[row, column] if column < split else actions[row, column - split]
        )
    return inputs


@kernel
def _propose(
    weights: Array, sizes: Array, features: Array, nominal: Array, low: Array, high: Array
) -> Array:
    outputs = mlp.predict(weights, sizes, _inputs(features, nominal, low, high))
    mlp.activate(outputs)
    return to_controls(outputs.astype(np.float64), low, high)
