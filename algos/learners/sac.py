"""Soft Actor-Critic (Haarnoja et al., 2018), and with a multiplier on the cost (Ha et al., 2020).

With the temperature α, two reward critics Q and a cost critic Q_c, the policy minimises

    mean(α log π(a | s) − min Q(s, a) + λ Q_c(s, a)) / (1 + λ),   for a drawn from π.

If the learner is scale-free, Q_c is first scaled so that its gradient has the norm of Q's.
"""

import copy
import math
from typing import Any, ClassVar

import numpy as np
import torch

from ...envs.system import Array
from ..networks.adam import adam_step
from ..networks.modules import Linearisation, ReluNetwork, require_finite
from ..networks.normaliser import RecordingNormaliser
from ..networks.policies import SquashedPolicy
from ..rllib.config import OnPolicyConfig
from ..rllib.module import PolicyModule
from ..rllib.off_policy import OffPolicy
from ..rllib.steps import Steps
from ..settings import SACLagSettings, SACSettings
from .base import BaseLearner, Metrics
from .multipliers import updated_multiplier
from .replay import Replay, Transitions

_REWARD, _COST = range(2)
_STATISTICS = "normaliser.statistics"


class SACModule(PolicyModule):
    """The policy, the critics `q`, and their slowly following copies `target_q`."""

    critic_names: ClassVar[tuple[str, ...]] = "first", "second"

    def setup(self) -> None:
        super().setup()
        policy_sizes = self.sizes(self.observation_size, 2 * self.action_size)
        self.policy = SquashedPolicy(policy_sizes, self.rng)
        critic_sizes = self.sizes(self.observation_size + self.action_size)
        self.q = torch.nn.ModuleDict()
        for name in self.critic_names:
            self.q[name] = ReluNetwork(critic_sizes, self.rng)
        self.target_q = copy.deepcopy(self.q)
        if self.normaliser:
            self.normaliser = RecordingNormaliser(self.observation_size)

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        state = super().get_state(*args, **kwargs)
        if self.normaliser:
            # RLlib rounds to float32, which can move a large mean by many standard deviations.
            state[_STATISTICS] = self.normaliser.statistics.numpy().copy()
        return state

    def set_state(self, state: Any) -> None:
        super().set_state(state)
        if self.normaliser:
            self.normaliser.statistics.numpy()[:] = state[_STATISTICS]


class SACLagModule(SACModule):
    critic_names = "first", "second", "cost"


def sample_actions(policy: SquashedPolicy, outputs: Array, noise: Array) -> tuple[Array, Array]:
    """Returns the actions tanh(mean + σ × noise), and their log densities."""
    mean, log_std = policy.mean_and_log_std(outputs)
    before_tanh = mean + np.exp(log_std) * noise
    # This is log(1 − tanh²), in a form that stays finite where tanh rounds to 1.
    magnitude = np.abs(before_tanh)
    log_jacobian = 2 * (math.log(2) - magnitude - np.log1p(np.exp(-2 * magnitude)))
    for_each_axis = -noise * noise / 2 - log_std - math.log(2 * math.pi) / 2 - log_jacobian
    # A product with ones is NumPy's quickest sum over a short last axis.
    ones = np.ones(for_each_axis.shape[1], for_each_axis.dtype)
    return np.tanh(before_tanh), for_each_axis @ ones


class SACLearner(BaseLearner):
    """Updates the critics, the policy and the temperature from stored steps, between new ones."""

    def build(self) -> None:
        super().build()
        settings = self.settings
        networks = self.networks
        self.replay = Replay(
            settings.buffer_steps,
            settings.environments,
            networks.observation_size,
            networks.action_size,
            # Before they are normalised, observations may be too far from 0 for float32.
            observation_type=np.float64 if networks.normaliser else np.float32,
        )
        self.variables["log_temperature"] = np.log([settings.initial_temperature])
        self.variables["updates"] = 0

    @property
    def temperature(self) -> float:
        return math.exp(self.variables["log_temperature"][0])

    def after_step(self, steps: Steps, step: int, rewards: Array, episode_costs: Array) -> bool:
        """Stores a step of each environment, and makes the updates that are then due.

        `episode_costs` are those of the episodes that it ended. Returns whether the policy changed.
        """
        due_before = self._updates_due()
        normaliser = self.networks.normaliser
        # The statistics will have changed by the time a step is drawn, so it is stored raw.
        self.replay.add(steps, step, rewards, normaliser.latest_step() if normaliser else None)
        count = self._updates_due() - due_before
        for _ in range(count):
            self._update_from(self.draw_minibatch())
        self.variables["updates"] += count
        return count > 0

    def _updates_due(self) -> int:
        """Returns the updates that all steps so far come to, at the present settings."""
        steps = max(0, self.replay.added - self.settings.warmup_steps)
        return int(steps * self.settings.updates_per_step)

    def draw_minibatch(self) -> Transitions:
        """Returns random stored steps, with their observations as the networks now take them."""
        settings = self.settings
        indices = self.rng.integers(len(self.replay), size=settings.minibatch)
        batch = self.replay.at(indices, settings.return_steps, settings.discount)
        normaliser = self.networks.normaliser
        if normaliser is None:
            return batch
        return batch._replace(
            observations=normaliser.standardise(batch.observations),
            later_observations=normaliser.standardise(batch.later_observations),
        )

    def epoch_metrics(self) -> Metrics:
        for network in (self.networks.policy, *self.networks.q.values()):
            require_finite("the policy or a critic", network.array)
        return {"temperature": self.temperature, "updates": self.variables["updates"]}

    def _update_from(self, batch: Transitions) -> None:
        settings = self.settings
        networks = self.networks
        critic_noise, policy_noise = self.rng.standard_normal((2, *batch.actions.shape), np.float32)

        for name, gradient in self.critic_gradients(batch, critic_noise).items():
            self._adam_step(name, networks.q[name].array, gradient, settings.critic_learning_rate)

        gradient, log_densities = self.policy_gradient(batch.observations, policy_noise)
        self._adam_step("policy", networks.policy.array, gradient, settings.learning_rate)

        # The temperature falls while the entropy is above its target, which is −1 for each axis.
        entropy = -float(log_densities.mean())
        excess_entropy = np.array([entropy + networks.action_size])
        log_temperature = self.variables["log_temperature"]
        self._adam_step("temperature", log_temperature, excess_entropy, settings.temperature_rate)

        for name, target in networks.target_q.items():
            target.array[:] += settings.target_rate * (networks.q[name].array - target.array)

    def _adam_step(self, name: str, weights: Array, gradient: Array, rate: float) -> None:
        adam_step(weights, gradient, self._moments(name, weights), rate)

    def critic_gradients(self, batch: Transitions, noise: Array) -> dict[str, Array]:
        """Returns the gradient of each critic's mean squared error, by the critic's name.

        `noise` is standard normal, and gives the policy's actions at the later observations.
        """
        networks = self.networks
        later_outputs = networks.policy.predict(batch.later_observations)
        later_actions, log_densities = sample_actions(networks.policy, later_outputs, noise)
        later_inputs = np.hstack([batch.later_observations, later_actions])
        later_q = {}
        for name, target in networks.target_q.items():
            later_q[name] = target.predict(later_inputs)[:, 0]
        lower_q = np.minimum(later_q["first"], later_q["second"])
        soft_value = lower_q - self.temperature * log_densities

        inputs = np.hstack([batch.observations, batch.actions])
        gradients = {}
        for name, critic in networks.q.items():
            if name == "cost":
                targets = batch.returns[:, _COST] + batch.discounts * later_q["cost"]
            else:
                targets = batch.returns[:, _REWARD] + batch.discounts * soft_value
            q = Linearisation(critic, inputs)
            errors = q.outputs[:, 0] - targets
            gradients[name] = q.vjp(errors * (2 / len(errors)))
        return gradients

    def policy_gradient(self, observations: Array, noise: Array) -> tuple[Array, Array]:
        """Returns the gradient of the loss that heads this file, and the actions' log densities.

        `noise` is standard normal, and gives the actions. A `grad_x` is the gradient in x of a
        sample's α log π − min Q + λ Q_c.
        """
        policy = self.networks.policy
        critics = self.networks.q
        multiplier = self.variables.get("multiplier", 0.0)
        count, first_action_column = observations.shape
        forward_pass = Linearisation(policy, observations)
        actions, log_densities = sample_actions(policy, forward_pass.outputs, noise)

        # The minimum passes a sample's gradient through whichever critic is the lower for it.
        inputs = np.hstack([observations, actions])
        first_q = Linearisation(critics["first"], inputs)
        second_q = Linearisation(critics["second"], inputs)
        is_first_lower = first_q.outputs <= second_q.outputs
        grad_actions = -first_q.input_gradients(is_first_lower, first_action_column)
        grad_actions -= second_q.input_gradients(~is_first_lower, first_action_column)
        if multiplier != 0:
            cost_q = Linearisation(critics["cost"], inputs)
            grad_cost = cost_q.input_gradients(np.full(count, multiplier), first_action_column)
            if self.settings.scale_free:
                # Q_c's gradient is scaled to the norm of Q's, so that λ has no unit.
                cost_size = np.linalg.norm(grad_cost) / multiplier
                grad_cost *= np.linalg.norm(grad_actions) / (cost_size + 1e-12)
            grad_actions += grad_cost

        # With a = tanh(mean + σ × noise), da / dmean = 1 − a² and d log π / dmean = 2a.
        # log σ moves the same sum by σ × noise, and also stands in log π by itself.
        mean, log_std = policy.mean_and_log_std(forward_pass.outputs)
        grad_mean = 2 * self.temperature * actions + grad_actions * (1 - actions * actions)
        grad_log_std = grad_mean * np.exp(log_std) * noise - self.temperature
        # A log σ that was clipped to its limits has no gradient.
        is_unclipped = log_std == forward_pass.outputs[:, mean.shape[1] :]
        grad_outputs = np.hstack([grad_mean, grad_log_std * is_unclipped])
        return forward_pass.vjp(grad_outputs / (count * (1 + multiplier))), log_densities

    def get_state(self, components: Any = None, **kwargs: Any) -> dict[str, Any]:
        state = super().get_state(components, **kwargs)
        # RLlib names components when it wants only a part, such as the weights.
        if not components:
            state["replay"] = self.replay.get_state()
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if "replay" in state:
            self.replay.set_state(state["replay"])


class SACLagLearner(SACLearner):
    """Also updates the multiplier λ, whenever an episode ends."""

    def after_step(self, steps: Steps, step: int, rewards: Array, episode_costs: Array) -> bool:
        cost = float(episode_costs.mean()) if len(episode_costs) else None
        updated_multiplier(cost, self.settings.cost_limit, self.variables, self.settings)
        return super().after_step(steps, step, rewards, episode_costs)

    def epoch_metrics(self) -> Metrics:
        return super().epoch_metrics() | {"multiplier": self.variables["multiplier"]}


class SAC(OffPolicy):
    """Soft Actor-Critic, which learns from stored steps as it goes. It ignores the cost.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = SAC.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(minibatch=64, steps_per_epoch=1200).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        1200
    """

    learner_class: ClassVar[type[SACLearner]] = SACLearner
    module_class: ClassVar[type[SACModule]] = SACModule
    settings_model: ClassVar[type[SACSettings]] = SACSettings

    def setup(self, config: OnPolicyConfig) -> None:
        super().setup(config)
        # The runner updates the statistics at each step, and the learner needs them at once. Both
        # are in this process, so they share one normaliser.
        (answer,) = self.learner_group.foreach_learner(lambda learner: learner)
        answer.get().networks.normaliser = self.env_runner.module.normaliser


class SACLag(SAC):
    """SAC with a cost critic, and a Lagrange multiplier that a PID controller sets.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = SACLag.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(cost_limit=5, steps_per_epoch=1200).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        1200
    """

    learner_class = SACLagLearner
    module_class = SACLagModule
    settings_model = SACLagSettings
