"""u_φ, BF Lag's learned guess at the nearest safe control."""

from typing import Any

import numpy as np

from ....common.upgrades import upgraded_proposal
from ....compiler.kernels.arrays import store, take
from ....compiler.kernels.jit import kernel
from ....envs.compiled import models
from ....envs.system import Array, as_rows, to_actions, to_controls
from ....envs.view import SystemLike, viewed
from ...clock import Clock
from ...networks import mlp
from ...networks.adam import adam_step, new_moments
from ...networks.modules import Network, minibatches, require_finite
from ...settings import ProposalSettings
from .lagrangian import lagrangian


class Proposal:
    """A network squashed into the control limits. What it proposes need not be safe."""

    def __init__(
        self, system: SystemLike, settings: ProposalSettings, rng: np.random.Generator
    ) -> None:
        self.system = system
        self.settings = settings
        self.rng = rng
        state = np.array([system.start(np.random.default_rng(0))[: system.state_size]], float)
        axes = len(system.control_low)
        width = settings.proposal_hidden_size
        self.network = Network([system.features(state).shape[1] + axes, width, width, axes], rng)
        self._moments = new_moments(len(self.network.array))
        self.kappa = settings.initial_kappa

    def fit(self, states: Array, nominal: Array, clock: Clock) -> None:
        """Descend the Lagrangian in φ, then move κ against the mean constraint."""
        states = as_rows(states, self.system.state_size, "states")
        nominal = as_rows(nominal, len(self.system.control_low), "controls", len(states))
        with clock.barrier_forward:
            barriers = self.system.barrier(states.copy())
        with clock.proposal_forward:
            inputs = _inputs(self.system.features(states.copy()), nominal, *self.system.limits)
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
        """L, its gradient in φ, and the mean capped c_h."""
        point, cap = (self.network.array, self.network.sizes), self.settings.constraint_cap
        data = states, inputs, *self.system.limits, barriers
        model = models.model_of(viewed(self.system))
        evaluate = models.runnable(lagrangian, model)
        loss, gradient, constraint, times = evaluate(model, *data, *point, self.kappa, cap)
        clock.proposal_forward.seconds += times[1] - times[0]
        clock.constraint_forward.seconds += times[2] - times[1]
        clock.lagrangian_forward.seconds += times[3] - times[2]
        clock.lagrangian_backward.seconds += times[4] - times[3]
        return loss, gradient, constraint

    def get_state(self) -> dict[str, Any]:
        weights = self.network.array.copy()
        moments = self._moments.copy()
        return {"weights": weights, "moments": moments, "kappa": self.kappa}

    def set_state(self, state: dict[str, Any]) -> None:
        state = upgraded_proposal(state)
        self.network.array[:] = state["weights"]
        self._moments[:] = state["moments"]
        self.kappa = state["kappa"]


@kernel
def _inputs(features: Array, nominal: Array, low: Array, high: Array) -> Array:
    actions = to_actions(nominal, low, high)
    split = features.shape[1]
    inputs = np.empty((len(actions), split + len(low)), np.float32)
    for row in range(len(inputs)):
        store(inputs[row], features[row])
        store(inputs[row], actions[row], split)
    return inputs


@kernel
def propose(
    weights: Array, sizes: Array, features: Array, nominal: Array, low: Array, high: Array
) -> Array:
    outputs = mlp.forward(weights, sizes, _inputs(features, nominal, low, high), mlp.scratch(sizes))
    mlp.activate(outputs)
    return to_controls(outputs.astype(np.float64), low, high)
