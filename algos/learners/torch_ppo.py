"""PPO on any networks of torch's, with a loss whose gradient autograd works out."""

import functools
import itertools
from typing import Any, ClassVar

import numpy as np
import torch
from torch.distributions import Categorical, Distribution, Normal, kl_divergence

from ...common.inputs import InputError, brief
from ...envs.adapters.spaces import Spaces
from ...envs.system import Array
from ..networks.torch_networks import TorchCategoricalPolicy, TorchCritic, TorchGaussianPolicy
from ..rllib.rollout import Rollout
from ..seeding import globals_for
from ..settings import PPOSettings, TorchPPOSettings
from .base import Metrics
from .constrained import ConstrainedModule, CostLearner
from .ppo import PPO, PPOLearner

Tensor = torch.Tensor


class _ActionDistribution:
    """The policy's distribution of actions for each sample. An action's axes are independent.

    Args:
        outputs: The network's, with a row for each sample: means, or each axis's logits in turn.
        choices: For discrete actions, how many values each axis has. Otherwise it is empty.
        log_std: For continuous actions, log σ of each axis.
    """

    def __init__(self, outputs: Tensor, choices: list[int], log_std: Tensor | None) -> None:
        # One Gaussian holds all axes. Discrete axes differ in size, so each is a part of its own.
        self._parts: list[Distribution] = []
        if log_std is None:
            for logits in outputs[:, None].split(choices, dim=2):
                self._parts.append(Categorical(logits=logits, validate_args=False))
        else:
            self._parts.append(Normal(outputs, log_std.exp(), validate_args=False))

    def log_prob(self, actions: Tensor) -> Tensor:
        pairs = zip(self._parts, actions.chunk(len(self._parts), dim=1), strict=True)
        return _sum_over_axes([part.log_prob(columns) for part, columns in pairs])

    def entropy(self) -> Tensor:
        return _sum_over_axes([part.entropy() for part in self._parts])

    def kl_to(self, other: "_ActionDistribution") -> Tensor:
        """Returns KL(self ‖ other)."""
        pairs = zip(self._parts, other._parts, strict=True)
        return _sum_over_axes([kl_divergence(ours, theirs) for ours, theirs in pairs])


def _sum_over_axes(terms: list[Tensor]) -> Tensor:
    """Returns each sample's total of these (samples, axes) tensors."""
    total = terms[0].sum(dim=1)
    for term in terms[1:]:
        total = total + term.sum(dim=1)
    return total


def _floats(values: Array) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


class _Epoch:
    """An epoch's columns as tensors, with the policy's outputs from before its update."""

    def __init__(self, learner: "TorchPPOLearner", rollout: Rollout, advantages: Array) -> None:
        policy = learner.networks.policy
        self._evaluate_cost = functools.partial(learner.evaluate_cost, rollout)
        self.episode_cost = learner.episode_cost(rollout)
        self.observations = _floats(rollout.observations)
        self.advantages = _floats(advantages)
        self.choices = policy.choices.tolist()

        actions = rollout.actions
        if self.choices:
            # A rollout has choices on a scale from −1 to 1, and torch wants their indices.
            actions = np.rint((actions + 1) / 2 * (policy.choices - 1))
        self.actions = _floats(actions)

        self.old_outputs = _floats(policy.predict(rollout.observations))
        self.old_log_std = None if self.choices else policy.log_std.detach().clone()
        old_policy = _ActionDistribution(self.old_outputs, self.choices, self.old_log_std)
        self.old_log_probs = old_policy.log_prob(self.actions)

    @functools.cached_property
    def cost_advantages(self) -> Tensor:
        """These are estimated on first use, so only a loss that reads them trains a cost critic."""
        advantages, _ = self._evaluate_cost()
        return _floats(advantages)


class Minibatch:
    """The argument of `policy_loss`. A tensor has a row for each sample, and is made when read."""

    def __init__(self, policy: Any, epoch: _Epoch, rows: Tensor) -> None:
        self._policy = policy
        self._epoch = epoch
        self._rows = rows
        self.episode_cost = epoch.episode_cost

    @property
    def observations(self) -> Tensor:
        return self._epoch.observations[self._rows]

    @property
    def advantages(self) -> Tensor:
        return self._epoch.advantages[self._rows]

    @property
    def cost_advantages(self) -> Tensor:
        return self._epoch.cost_advantages[self._rows]

    @functools.cached_property
    def ratio(self) -> Tensor:
        log_probs = self._new_policy.log_prob(self._epoch.actions[self._rows])
        old_log_probs = self._epoch.old_log_probs[self._rows]
        return (log_probs - old_log_probs).exp()

    @functools.cached_property
    def kl(self) -> Tensor:
        return self._old_policy.kl_to(self._new_policy)

    @functools.cached_property
    def reverse_kl(self) -> Tensor:
        return self._new_policy.kl_to(self._old_policy)

    @functools.cached_property
    def entropy(self) -> Tensor:
        return self._new_policy.entropy()

    @functools.cached_property
    def _new_policy(self) -> _ActionDistribution:
        choices = self._epoch.choices
        log_std = None if choices else self._policy.log_std
        return _ActionDistribution(self._policy(self.observations), choices, log_std)

    @property
    def _old_policy(self) -> _ActionDistribution:
        epoch = self._epoch
        return _ActionDistribution(epoch.old_outputs[self._rows], epoch.choices, epoch.old_log_std)


class TorchPPOLearner(CostLearner, PPOLearner):
    """PPO's update in PyTorch. Subclass it, and replace `network`, `policy_loss` or both.

    RLlib makes the learner. It finds its algorithm's settings in `self.settings`.

    Examples:
        >>> class Curious(TorchPPOLearner):
        ...     def policy_loss(self, batch):
        ...         return super().policy_loss(batch) - 0.01 * batch.entropy.mean()
        >>> class CuriousPPO(TorchPPO):
        ...     learner_class = Curious
    """

    def network(self, inputs: int, outputs: int) -> torch.nn.Module:
        """Makes a new network, for the policy or for a critic. It may read only `self.settings`.

        Args:
            inputs: The numbers in a flat observation.
            outputs: The numbers to give for each: the action's means or logits, or one value.

        Returns:
            A module from float32 (N, inputs) to (N, outputs), which treats each row by itself.
            The trial trains a copy of it. By default it is like `ppo`'s.
        """
        widths = [inputs, *[self.settings.hidden_size] * self.settings.hidden_layers]
        layers: list[torch.nn.Module] = []
        for before, after in itertools.pairwise(widths):
            layers += [torch.nn.Linear(before, after), torch.nn.Tanh()]
        return torch.nn.Sequential(*layers, torch.nn.Linear(widths[-1], outputs))

    def policy_loss(self, batch: Minibatch) -> Tensor:
        """Returns the loss that the policy minimises: by default, minus PPO's clipped surrogate.

        Args:
            batch: A minibatch. Its `ratio`, `advantages`, `cost_advantages`, `entropy`,
                `observations`, `kl` (old ‖ new) and `reverse_kl` (new ‖ old) have a row for each
                sample. Its `episode_cost` is the mean over the epoch's episodes.

        Returns:
            One number, as a tensor.
        """
        clip_range = self.settings.clip_range
        clipped = batch.ratio.clamp(1 - clip_range, 1 + clip_range)
        advantages = batch.advantages
        return -torch.minimum(batch.ratio * advantages, clipped * advantages).mean()

    def build(self) -> None:
        super().build()
        networks = self.networks
        networks.require_trainable()
        critic_rate = self.settings.critic_learning_rate
        self._optimizers = {
            networks.policy: self.add_optimizer("policy", self.settings.learning_rate),
            networks.critic: self.add_optimizer("critic", critic_rate),
            networks.cost_critic: self.add_optimizer("cost_critic", critic_rate),
        }

    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        policy = self.networks.policy
        epoch = _Epoch(self, rollout, advantages)
        self._optimizers[policy].param_groups[0]["lr"] = self._learning_rate()

        def take_pass(order: Array) -> None:
            # In training mode, dropout and batch statistics would make this another policy than
            # the one that acted, and the ratio would not start at 1.
            policy.eval()
            for rows in _minibatches(order, self.settings.minibatch):
                loss = self.policy_loss(Minibatch(policy, epoch, rows))
                self._require_valid_loss(loss)
                self._take_step(policy, loss)

        old_policy = policy.distribution(epoch.old_outputs.numpy())
        metrics = self._take_passes(take_pass, rollout.observations, old_policy)
        self._update_running_statistics(epoch.observations)
        return metrics

    def _update_running_statistics(self, observations: Tensor) -> None:
        """Shows the epoch to the policy's layers that keep statistics, as batch norm does."""
        policy = self.networks.policy
        if not list(policy.buffers()):
            return
        order = self.rng.permutation(len(observations))
        policy.train()
        with torch.no_grad():
            for rows in _minibatches(order, self.settings.minibatch):
                policy(observations[rows])
        policy.eval()

    def _take_critic_steps(
        self, critic: Any, inputs: Array, targets: Array, order: Array, size: int
    ) -> None:
        observations = _floats(inputs)
        scaled_targets = _floats(targets[:, None]) / critic.scale
        critic.train()
        for rows in _minibatches(order, size):
            loss = torch.nn.functional.mse_loss(critic(observations[rows]), scaled_targets[rows])
            self._take_step(critic, loss)
        if not loss.isfinite():
            raise FloatingPointError("NaN or infinity in a critic's loss")

    def _take_step(self, network: torch.nn.Module, loss: Tensor) -> None:
        optimizer = self._optimizers[network]
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    def _require_valid_loss(self, loss: object) -> None:
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
            raise InputError(
                f"{type(self).__name__}.policy_loss must return one number, as a tensor that "
                f"depends on the policy, and returned {brief(loss)}"
            )


def _minibatches(order: Array, size: int) -> list[Tensor]:
    """Returns the rows of each minibatch, of which the last may have fewer than `size`."""
    minibatches = list(torch.from_numpy(order).split(size))
    # Batch normalisation cannot train on a single row, so one that is left over is dropped.
    if len(order) > size and len(order) % size == 1:
        minibatches.pop()
    return minibatches


class TorchModule(ConstrainedModule):
    """The policy and the critics, each around a module from the learner's `network`."""

    def setup(self) -> None:
        # `network` may draw its weights from torch's global generator.
        with globals_for(self.model_config["seed"], "networks"):
            super().setup()

    def categorical_policy(self, choices: Array) -> Any:
        body = self._new_network(int(choices.sum()))
        return TorchCategoricalPolicy(body, self.observation_size, choices)

    def gaussian_policy(self) -> Any:
        body = self._new_network(self.action_size)
        log_std = self.settings.initial_log_std
        return TorchGaussianPolicy(body, self.observation_size, self.action_size, log_std)

    def new_critic(self) -> Any:
        return TorchCritic(self._new_network(1), self.observation_size)

    def _new_network(self, outputs: int) -> torch.nn.Module:
        # RLlib builds a learner around its module, so there is none yet. `network` reads only
        # the settings, and is called on a bare learner that has nothing else.
        learner = object.__new__(self.model_config["learner_class"])
        learner.settings = self.settings
        return learner.network(self.observation_size, outputs)

    def require_fit(self) -> None:
        """Accepts any networks, since each was checked as it was made."""

    def require_trainable(self) -> None:
        """Raises if one of the networks is not a function of a single observation."""
        for network in (self.policy, self.critic, self.cost_critic):
            network.require_trainable()


class TorchPPO(PPO):
    """PPO in PyTorch, for a learner of your own. Name that as a subclass's `learner_class`.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = TorchPPO.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(passes=2, steps_per_epoch=1200).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        1200
    """

    learner_class: ClassVar[type[TorchPPOLearner]] = TorchPPOLearner
    module_class = TorchModule
    settings_model: ClassVar[type[PPOSettings]] = TorchPPOSettings

    @classmethod
    def trial_module(cls, settings: Any, spaces: Spaces) -> Any:
        module: Any = super().trial_module(settings, spaces)
        module.require_trainable()
        return module
