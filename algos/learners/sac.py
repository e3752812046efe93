"""Soft Actor-Critic (Haarnoja et al., 2018), and with a multiplier on the cost (Ha et al., 2020).

With the temperature α, two reward critics Q and a cost critic Q_c, the policy descends

    mean(α log π(a | s) − min Q(s, a) + λ Q_c(s, a)) / (1 + λ),   for a drawn from π.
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
    critic_names: ClassVar[tuple[str, ...]] = "first", "second"

    def setup(self) -> None:
        super().setup()
        sizes = self.sizes(self.observation_size, 2 * self.action_size)
        self.policy = SquashedPolicy(sizes, self.rng)
        sizes = self.sizes(self.observation_size + self.action_size)
        self.q = torch.nn.ModuleDict({n: ReluNetwork(sizes, self.rng) for n in self.critic_names})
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


def draw(policy: SquashedPolicy, outputs: Array, noise: Array) -> tuple[Array, Array]:
    """Actions, and their log densities."""
    mean, log_std = policy.mean_and_log_std(outputs)
    before_tanh = mean + np.exp(log_std) * noise
    # This is log(1 − tanh²), in a form that stays finite where tanh rounds to 1.
    size = np.abs(before_tanh)
    log_slope = 2 * (math.log(2) - size - np.log1p(np.exp(-2 * size)))
    terms = -noise * noise / 2 - log_std - math.log(2 * math.pi) / 2 - log_slope
    return np.tanh(before_tanh), terms @ np.ones(terms.shape[1], terms.dtype)


class SACLearner(BaseLearner):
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
        settings = self.settings
        normaliser = self.networks.normaliser
        # The statistics will have changed by the time a step is drawn, so it is stored raw.
        self.replay.add(steps, step, rewards, normaliser.latest_step() if normaliser else None)
        due = int((self.replay.added - settings.warmup_steps) * settings.updates_per_step)
        count = due - self.variables["updates"]
        for _ in range(count):
            self._update_from(self.draw_minibatch())
        self.variables["updates"] += max(0, count)
        return count > 0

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
        noises = self.rng.standard_normal((2, *batch.actions.shape), np.float32)
        for name, gradient in self.critic_gradients(batch, noises[0]).items():
            self._descend(name, networks.q[name].array, gradient, settings.critic_learning_rate)

        gradient, log_densities = self.policy_gradient(batch.observations, noises[1])
        self._descend("policy", networks.policy.array, gradient, settings.learning_rate)
        # The temperature falls while the entropy is above its target.
        surplus = np.array([networks.action_size - float(log_densities.mean())])
        log_temperature = self.variables["log_temperature"]
        self._descend("temperature", log_temperature, surplus, settings.temperature_rate)

        for name, target in networks.target_q.items():
            target.array[:] += settings.target_rate * (networks.q[name].array - target.array)

    def _descend(self, name: str, weights: Array, gradient: Array, rate: float) -> None:
        adam_step(weights, gradient, self._moments(name, weights), rate)

    def critic_gradients(self, batch: Transitions, noise: Array) -> dict[str, Array]:
        """For each critic, that of its mean squared error."""
        networks = self.networks
        policy = networks.policy
        actions, log_densities = draw(policy, policy.predict(batch.later_observations), noise)
        later = np.hstack([batch.later_observations, actions])
        values = {name: target.predict(later)[:, 0] for name, target in networks.target_q.items()}
        soft_value = (
            np.minimum(values["first"], values["second"]) - self.temperature * log_densities
        )

        pairs = np.hstack([batch.observations, batch.actions])
        gradients = {}
        for name, critic in networks.q.items():
            column, future = (_COST, values[name]) if name == "cost" else (_REWARD, soft_value)
            targets = batch.returns[:, column] + batch.discounts * future
            point = Linearisation(critic, pairs)
            gradients[name] = point.vjp((point.outputs[:, 0] - targets) * (2 / len(targets)))
        return gradients

    def policy_gradient(self, observations: Array, noise: Array) -> tuple[Array, Array]:
        """That of the loss above, and the log densities of the actions that were drawn."""
        policy = self.networks.policy
        point = Linearisation(policy, observations)
        actions, log_densities = draw(policy, point.outputs, noise)
        pairs = np.hstack([observations, actions])
        first_axis = observations.shape[1]

        first, second = (
            Linearisation(self.networks.q[name], pairs) for name in ("first", "second")
        )
        is_first_lower = first.outputs <= second.outputs
        of_actions = -first.input_gradients(is_first_lower, first_axis)
        of_actions -= second.input_gradients(~is_first_lower, first_axis)
        if multiplier := self.variables.get("multiplier", 0.0):
            cost = Linearisation(self.networks.q["cost"], pairs)
            cost_gradients = cost.input_gradients(np.full(len(pairs), multiplier), first_axis)
            if self.settings.scale_free:
                # Q_c gets the size of Q's gradient, so that λ has no unit.
                cost_size = np.linalg.norm(cost_gradients) / multiplier
                cost_gradients *= np.linalg.norm(of_actions) / (cost_size + 1e-12)
            of_actions += cost_gradients

        mean, log_std = policy.mean_and_log_std(point.outputs)
        of_mean = 2 * self.temperature * actions + of_actions * (1 - actions * actions)
        of_log_std = of_mean * np.exp(log_std) * noise - self.temperature
        is_free = log_std == point.outputs[:, mean.shape[1] :]
        of_outputs = np.hstack([of_mean, of_log_std * is_free]) / (len(pairs) * (1 + multiplier))
        return point.vjp(of_outputs), log_densities

    def get_state(self, components: Any = None, **kwargs: Any) -> dict[str, Any]:
        state = super().get_state(components, **kwargs)
        return state if components else state | {"replay": self.replay.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if "replay" in state:
            self.replay.set_state(state["replay"])


class SACLagLearner(SACLearner):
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
