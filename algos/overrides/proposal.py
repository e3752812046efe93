"""u_φ, BF Lag's learned guess at the nearest safe control, and its Lagrangian."""

from typing import Any

import numpy as np

from ...envs.compiled.jit import kernel
from ...envs.system import Array, System, take, to_actions, to_controls
from ..networks import mlp
from ..networks.adam import adam_step, from_torch, new_moments
from ..networks.modules import Network, minibatches, require_finite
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
        self._moments = new_moments(len(self.network.array))
        self.kappa = settings.initial_kappa

    def __call__(self, states: Array, nominal: Array) -> Array:
        features, network = self.system.features(states), self.network
        return propose(network.array, network.sizes, features, nominal, *self.system.limits)

    def fit(self, states: Array, nominal: Array, clock: Clock) -> None:
        """Descend the Lagrangian in φ, then move κ against the mean constraint."""
        with clock.barrier_forward:
            barriers = self.system.barrier(states)
        with clock.proposal_forward:
            inputs = _inputs(self.system.features(states), nominal, *self.system.limits)
        steps, size = self.settings.proposal_steps, self.settings.proposal_batch
        rate, mean_constraint = self.settings.proposal_learning_rate, 0.0
        for rows in minibatches(self.rng, steps, size, len(states)):
            batch = take(inputs, rows), take(states, rows), barriers[rows]
            loss, gradient, constraint = self.lagrangian(clock, *batch)
            require_finite("BF Lag's Lagrangian", loss)
            with clock.lagrangian_backward:
                adam_step(self.network.array, gradient, self._moments, rate)
            mean_constraint += constraint / steps
        self.kappa = max(0.0, self.kappa - self.settings.kappa_rate * mean_constraint)

    def lagrangian(
        self, clock: Clock, inputs: Array, states: Array, barriers: Array
    ) -> tuple[float, Array, float]:
        """L = mean(½‖û − u_φ‖² − κ min(c_h, cap)), its gradient in φ, and the mean capped c_h."""
        system, cap, count = self.system, self.settings.constraint_cap, len(inputs)
        point = self.network.array, self.network.sizes, inputs
        with clock.proposal_forward:
            hidden, outputs = mlp.remembering(*point)
            mlp.activate(outputs)
            actions = outputs.astype(np.float64)
        with clock.constraint_forward:
            slack = system.constraint(states, system.to_controls(actions), barriers)
        with clock.lagrangian_forward:
            offsets = actions - inputs[:, -actions.shape[1] :]
            constraint = float(np.minimum(slack, cap).sum() / count)
            loss = float(np.vdot(offsets, offsets)) / count / 2 - self.kappa * constraint
        with clock.lagrangian_backward:
            rows = np.flatnonzero(slack < cap)
            of_slack = constraint_gradient(system, states, actions, barriers, rows)
            slopes = _output_slopes(actions, offsets, of_slack, self.kappa)
            return loss, mlp.pull_back(*point, hidden, slopes), constraint

    def get_state(self) -> dict[str, Any]:
        weights, moments = self.network.array.copy(), self._moments.copy()
        return {"weights": weights, "moments": moments, "kappa": self.kappa}

    def set_state(self, state: dict[str, Any]) -> None:
        self.network.array[:], self.kappa = state["weights"], state["kappa"]
        moments, size = state["moments"], len(self.network.array)
        self._moments[:] = from_torch(moments, size) if isinstance(moments, dict) else moments


def constraint_gradient(
    system: System, states: Array, actions: Array, barriers: Array, rows: Array
) -> Array:
    """∂c_h/∂action in these rows, and 0 in the others. By central differences, so that the
    barrier is written only once."""
    probes, owners, widths = _straddle(actions, rows)
    gradient = np.zeros(actions.shape)
    if len(rows):
        values = system.constraint(
            take(states, owners), system.to_controls(probes), barriers[owners]
        )
        gradient[rows] = (values[1::2] - values[::2]).reshape(widths.shape) / widths
    return gradient


@kernel
def _straddle(points: Array, rows: Array) -> tuple[Array, Array, Array]:
    """A pair of actions around each row's point on each axis, within [−1, 1]; the row of each;
    and how far apart a pair is."""
    axes = points.shape[1]
    owners, widths = np.empty(2 * axes * len(rows), np.int64), np.empty((len(rows), axes))
    for probe in range(len(owners)):
        owners[probe] = rows[probe // (2 * axes)]
    probes = take(points, owners)
    for slot in range(len(rows)):
        for axis in range(axes):
            centre, pair = points[rows[slot], axis], 2 * (slot * axes + axis)
            below, above = max(centre - _DIFFERENCE, -1.0), min(centre + _DIFFERENCE, 1.0)
            probes[pair, axis], probes[pair + 1, axis] = below, above
            widths[slot, axis] = above - below
    return probes, owners, widths


@kernel
def _output_slopes(actions: Array, offsets: Array, of_slack: Array, kappa: float) -> Array:
    """The Lagrangian's gradient in the network's outputs, whose tanh the actions are."""
    slopes = np.empty(actions.shape, np.float32)
    for axis in range(actions.shape[1]):
        for row in range(len(actions)):
            of_action = offsets[row, axis] - kappa * of_slack[row, axis]
            slopes[row, axis] = of_action * (1 - actions[row, axis] ** 2) / len(actions)
    return slopes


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
def propose(
    weights: Array, sizes: Array, features: Array, nominal: Array, low: Array, high: Array
) -> Array:
    outputs = mlp.predict(weights, sizes, _inputs(features, nominal, low, high))
    mlp.activate(outputs)
    return to_controls(outputs.astype(np.float64), low, high)
