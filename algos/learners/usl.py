"""Unrolling Safety Layer (Zhang et al., 2022): gradient steps on a learned cost Q-function."""

from typing import Any

import numpy as np
import torch
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns

from ...compiler.kernels.arrays import store
from ...compiler.kernels.jit import subroutine
from ...compiler.matrices.products import add_dots, multiply_add
from ...envs.system import Array
from ..networks import mlp
from ..networks.modules import Critic
from ..rllib.connectors import CLOCK, actions_so_far
from ..rllib.module import ActorCritic
from ..rllib.rollout import Rollout
from ..settings import USLSettings
from .base import Metrics
from .trpo import TRPO, TRPOLearner


class USLModule(ActorCritic):
    """A policy and its critic, with the cost's Q-function."""

    updates: torch.Tensor
    """The epochs learned from so far. It is a buffer, so that it travels with the weights."""

    def setup(self) -> None:
        super().setup()
        sizes = self.sizes(self.observation_size + self.action_size)
        self.cost_q = Critic(sizes, self.rng, positive=True)
        self.register_buffer("updates", torch.zeros(()))
        self.burn_in = self.settings.burn_in

    def correct(self, observations: Array, actions: Array) -> Array:
        """Returns the actions after gradient steps that lower Q_c at these observations."""
        return _descend(
            weights=self.cost_q.array,
            sizes=self.cost_q.sizes,
            observations=np.ascontiguousarray(observations, np.float32),
            nominal=actions,
            steps=self.settings.correction_steps,
            rate=self.settings.correction_rate,
            scale=float(self.cost_q.scale),
            threshold=self.settings.correction_threshold,
        )


class USLConnector(ConnectorV2):
    """Corrects the policy's actions, once the burn-in is over."""

    def __call__(
        self, *, rl_module: USLModule, batch: dict[str, Any], shared_data: Any, **kwargs: Any
    ) -> dict[str, Any]:
        if rl_module.updates.item() >= rl_module.burn_in:
            with shared_data[CLOCK].correction:
                corrected = rl_module.correct(batch[Columns.OBS], actions_so_far(batch))
            batch[Columns.ACTIONS_FOR_ENV] = corrected
        return batch


class USLLearner(TRPOLearner):
    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        # Q_c is fitted to one-step targets: c + γ Q_c(next observation, next action).
        q = self.networks.cost_q
        pairs = np.hstack([rollout.observations, rollout.corrected_actions], dtype=np.float32)
        continues = rollout.successors >= 0
        next_values = np.where(continues, q.values(pairs)[rollout.successors], 0.0)
        targets = rollout.costs + self.settings.discount * next_values
        # A step that was cut short has no next action, and so no target.
        has_target = continues | rollout.terminated
        if has_target.any():
            self.fit(q, pairs[has_target], targets[has_target])
        self.networks.updates += 1
        return super().improve(rollout, advantages)


class USL(TRPO):
    """Unrolling Safety Layer: TRPO, whose actions take gradient steps down a learned cost.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = USL.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(burn_in_share=0.5).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        30000
    """

    learner_class = USLLearner
    module_class = USLModule
    settings_model = USLSettings

    @staticmethod
    def connectors(env: Any, spaces: Any = None, device: Any = None) -> list[ConnectorV2]:
        return [USLConnector()]


@subroutine
def _descend(
    weights: Array,
    sizes: Array,
    observations: Array,
    nominal: Array,
    steps: int,
    rate: float,
    scale: float,
    threshold: float,
) -> Array:
    """Repeats a ← a − rate ∇Q_c / ‖∇Q_c‖∞, until Q_c ≤ threshold or a leaves [−1, 1].

    Q_c is softplus(scale × network). The softplus and the scale only stretch the gradient, so the
    network's own gradient gives the same step. The forward and backward passes are written out
    here, since `mlp`'s would spend a third of each step on what stays the same.
    """
    actions = np.minimum(np.maximum(nominal, -1.0), 1.0)
    count = len(nominal)
    axes = actions.shape[1]
    last = len(sizes) - 2

    # The network's input is the observation and then the action. The observation's share of the
    # first layer is the same at every step.
    first_axis = sizes[0] - axes
    first, bias = mlp.layer(weights, sizes, 0)
    from_actions = first[first_axis:]
    observed = np.empty((count, sizes[1]), np.float32)
    multiply_add(observations, first[:first_axis], bias, observed)

    transposes = mlp.transposes(weights, sizes)
    to_output = transposes[last - 1]
    output_bias = mlp.layer(weights, sizes, last)[1][0, 0]
    # The threshold, taken back through the softplus, the scale and the last layer's bias.
    raw_threshold = np.log(np.expm1(threshold)) / scale - output_bias

    # Room for the passes. The first `count` slots hold the rows that `moving` names.
    moving = np.arange(count)
    hidden = np.empty((last, count + 1, sizes[1]), np.float32)
    gradients = np.empty_like(hidden)
    zeros = np.zeros_like(bias)
    packed = np.empty((count, axes), np.float32)
    raw = np.zeros((count, 1), np.float32)
    action_gradients = np.empty_like(packed)

    for _ in range(steps):
        for slot in range(count):
            for axis in range(axes):
                packed[slot, axis] = actions[moving[slot], axis]
                action_gradients[slot, axis] = 0

        # The forward pass. A softplus never reaches 0, so at that threshold no output is needed.
        multiply_add(packed[:count], from_actions, observed[:count], hidden[0][:count])
        mlp.activate(hidden[0][:count])
        for index in range(1, last):
            matrix, offset = mlp.layer(weights, sizes, index)
            multiply_add(hidden[index - 1][:count], matrix, offset, hidden[index][:count])
            mlp.activate(hidden[index][:count])
        if threshold > 0:
            raw.fill(0)
            add_dots(hidden[last - 1][:count], to_output, raw[:count])

        # The backward pass, down to the actions.
        for slot in range(count):
            for unit in range(sizes[1]):
                slope = np.float32(1) - hidden[last - 1, slot, unit] * hidden[last - 1, slot, unit]
                gradients[last - 1, slot, unit] = to_output[0, unit] * slope
        for index in range(last - 2, -1, -1):
            earlier = gradients[index][:count]
            multiply_add(gradients[index + 1][:count], transposes[index], zeros, earlier)
            mlp.times_slope(earlier, hidden[index][:count])
        add_dots(gradients[0][:count], from_actions, action_gradients[:count])

        # Rows that go on are packed to the front, so finished ones cost nothing.
        kept = 0
        for slot in range(count):
            row = moving[slot]
            steepest = 0.0
            for axis in range(axes):
                steepest = max(steepest, abs(action_gradients[slot, axis]))
            if raw[slot, 0] <= raw_threshold or not steepest > 0:
                continue
            inside = True
            for axis in range(axes):
                actions[row, axis] -= rate * action_gradients[slot, axis] / steepest
                inside &= abs(actions[row, axis]) <= 1
            if inside:
                if kept != slot:
                    store(observed[kept], observed[slot])
                moving[kept] = row
                kept += 1
        count = kept
        if count == 0:
            break
    return actions
