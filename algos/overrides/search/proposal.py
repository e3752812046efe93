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
        # The network sees the state's features and the nominal action.
        input_size = system.features(state).shape[1] + axes
        self.network = Network([input_size, width, width, axes], rng)
        self._moments = new_moments(len(self.network.array))
        self.kappa = settings.initial_kappa

    def fit(self, states: Array, nominal: Array, clock: Clock) -> None:
        """Descends the Lagrangian in φ, and then moves κ against the mean constraint."""
        states = as_rows(states, self.system.state_size, "states")
        nominal = as_rows(nominal, len(self.system.control_low), "controls", len(states))
        with clock.barrier_forward:
            barriers = self.system.barrier(states.copy())
        with clock.proposal_forward:
            inputs = _inputs(self.system.features(states.copy()), nominal, *self.system.limits)
        steps = self.settings.proposal_steps
        learning_rate = self.settings.proposal_learning_rate
        mean_constraint = 0.0
        for rows in minibatches(self.rng, steps, self.settings.proposal_batch, len(states)):
            batch = take(inputs, rows), take(states, rows), barriers[rows]
            loss, gradient, constraint = self.lagrangian(clock, *batch)
            require_finite("BF Lag's Lagrangian", loss)
            with clock.lagrangian_backward:
                adam_step(self.network.array, gradient, self._moments, learning_rate)
            mean_constraint += constraint / steps
        self.kappa = max(0.0, self.kappa - self.settings.kappa_rate * mean_constraint)

    def lagrangian(
        self, clock: Clock, inputs: Array, states: Array, barriers: Array
    ) -> tuple[float, Array, float]:
        """Returns L, its gradient in φ, and the mean capped c_h."""
        low, high = self.system.limits
        model = models.model_of(viewed(self.system))
        loss, gradient, constraint, times = models.runnable(lagrangian, model)(
            model,
            states,
            inputs,
            low,
            high,
            barriers,
            self.network.array,
            self.network.sizes,
            self.kappa,
            self.settings.constraint_cap,
        )
        started, proposed, checked, summed, finished = times
        clock.proposal_forward.seconds += proposed - started
        clock.constraint_forward.seconds += checked - proposed
        clock.lagrangian_forward.seconds += summed - checked
        clock.lagrangian_backward.seconds += finished - summed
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
