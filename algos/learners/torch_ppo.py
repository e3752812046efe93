"""PPO on any networks of torch's, with a loss whose gradient autograd works out."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch.distributions import Categorical, Distribution, Normal, kl_divergence

from ...common.inputs import InputError, brief
from ...envs.system import Array
from ..networks.torch_networks import TorchCategoricalPolicy, TorchCritic, TorchGaussianPolicy
from ..rllib.rollout import Rollout
from ..seeding import globals_for
from ..settings import PPOSettings, TorchPPOSettings
from .base import Metrics
from .constrained import ConstrainedModule, CostLearner
from .ppo import PPO, PPOLearner

Tensor = torch.Tensor


class _Epoch:
    """An epoch's columns as tensors, with the policy's outputs from before its update."""

    def __init__(self, learner: "TorchPPOLearner", rollout: Rollout, advantages: Array) -> None:
        policy = learner.networks.policy
        self._evaluate_cost = functools.partial(learner.evaluate_cost, rollout)
        self.episode_cost = learner.episode_cost(rollout)
        self.observations = _floats(rollout.observations)
        self.advantages = _floats(advantages)
        self.old_outputs = _floats(policy.predict(rollout.observations))
        self.old_log_std = _floats(policy.spread())
        self.choices = policy.choices.tolist()
        actions = rollout.actions
        if self.choices:
            actions = np.rint((actions + 1) / 2 * (policy.choices - 1))
        self.actions = _floats(actions)
        old = self.distributions(self.old_outputs, self.old_log_std)
        self.old_log_densities = self.log_densities(old, self.actions)

    @functools.cached_property
    def cost_advantages(self) -> Tensor:
        """Only a loss that reads them pays for a cost critic."""
        return _floats(self._evaluate_cost()[0])

    def distributions(self, outputs: Tensor, log_std: Tensor | None) -> list[Distribution]:
        """One Gaussian with all axes, or one distribution for each discrete axis."""
        if log_std is not None and not self.choices:
            return [Normal(outputs, log_std.exp(), validate_args=False)]
        logits = outputs[:, None].split(self.choices, dim=2)
        return [Categorical(logits=of_axis, validate_args=False) for of_axis in logits]

    @staticmethod
    def log_densities(distributions: list[Distribution], actions: Tensor) -> Tensor:
        parts = actions.chunk(len(distributions), dim=1)
        return _total(lambda one, part: one.log_prob(part), distributions, parts)


def _floats(values: Array) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def _total(term: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """For each sample, the sum of a term over the action's axes."""
    return functools.reduce(torch.add, (part.sum(dim=1) for part in map(term, *arguments)))


class Minibatch:
    """What `policy_loss` gets. Each tensor has a row for each sample, and is made when read."""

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
        new = self._epoch.log_densities(self._new, self._epoch.actions[self._rows])
        return (new - self._epoch.old_log_densities[self._rows]).exp()

    @functools.cached_property
    def kl(self) -> Tensor:
        return _total(kl_divergence, self._old, self._new)

    @functools.cached_property
    def reverse_kl(self) -> Tensor:
        return _total(kl_divergence, self._new, self._old)

    @functools.cached_property
    def entropy(self) -> Tensor:
        return _total(lambda one: one.entropy(), self._new)

    @functools.cached_property
    def _new(self) -> list[Distribution]:
        log_std = None if self._epoch.choices else self._policy.log_std
        return self._epoch.distributions(self._policy(self.observations), log_std)

    @property
    def _old(self) -> list[Distribution]:
        epoch = self._epoch
        return epoch.distributions(epoch.old_outputs[self._rows], epoch.old_log_std)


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
        """What the policy descends. By default it is PPO's clipped surrogate, negated.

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
        self._optimizers = {}
        for name in ("policy", "critic", "cost_critic"):
            rate = "learning_rate" if name == "policy" else "critic_learning_rate"
            optimizer = self.add_optimizer(name, getattr(self.settings, rate))
            self._optimizers[getattr(self.networks, name)] = optimizer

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
                self._take_step(policy, self._checked(loss))

        old = policy.distribution(epoch.old_outputs.numpy())
        metrics = self._repeat(take_pass, rollout.observations, old)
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
        scaled = _floats(targets[:, None]) / critic.scale
        critic.train()
        for rows in _minibatches(order, size):
            loss = torch.nn.functional.mse_loss(critic(observations[rows]), scaled[rows])
            self._take_step(critic, loss)
        if not loss.isfinite():
            raise FloatingPointError("NaN or infinity in a critic's loss")

    def _take_step(self, network: torch.nn.Module, loss: Tensor) -> None:
        optimizer = self._optimizers[network]
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    def _checked(self, loss: object) -> Tensor:
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
            raise InputError(
                f"{type(self).__name__}.policy_loss must return one number, as a tensor that "
                f"depends on the policy, and returned {brief(loss)}"
            )
        return loss


def _minibatches(order: Array, size: int) -> Iterator[Tensor]:
    """A last one of a single row is left out, since batch normalisation cannot train on it."""
    parts = torch.from_numpy(order).split(size)
    return (rows for rows in parts if len(rows) > 1 or size == 1 or len(parts) == 1)


class TorchModule(ConstrainedModule):
    def setup(self) -> None:
        # A learner is made around its module, so one with only its settings stands in for it.
        learner = object.__new__(self.model_config["learner_class"])
        learner.settings = self.model_config["settings"]
        self._new_network = learner.network
        with globals_for(self.model_config["seed"], "networks"):
            super().setup()
        del self._new_network

    def categorical_policy(self, choices: Array) -> Any:
        body = self._new_network(self.observation_size, int(choices.sum()))
        return TorchCategoricalPolicy(body, self.observation_size, choices)

    def gaussian_policy(self) -> Any:
        sizes = self.observation_size, self.action_size
        return TorchGaussianPolicy(self._new_network(*sizes), *sizes, self.settings.initial_log_std)

    def new_critic(self) -> Any:
        return TorchCritic(self._new_network(self.observation_size, 1), self.observation_size)

    def require_fit(self) -> None:
        """Accepts any networks, since each was checked as it was made."""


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
