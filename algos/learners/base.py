"""What every learner here shares: critics, advantages, and state that resumes exactly."""

import copy
import dataclasses
from typing import Any

import torch
from ray.rllib.core import COMPONENT_OPTIMIZER, DEFAULT_MODULE_ID
from ray.rllib.core.learner.torch.torch_learner import TorchLearner

from ...envs.system import Array
from ..networks.adam import from_torch, new_moments
from ..networks.modules import Critic, Network, minibatches, require_finite
from ..rllib.rollout import Rollout
from ..seeding import stream
from .advantages import centred, estimate

Metrics = dict[str, float]


class CriticLearner(TorchLearner):
    """Makes one update from a whole epoch, in place of RLlib's loop over minibatch losses."""

    def build(self) -> None:
        self.settings = self.config.settings
        self.rng = stream(self.config.seed, "learner")
        self.variables: dict[str, Any] = {}
        """Numbers and arrays that last from epoch to epoch. Checkpoints hold them."""
        self._adam: dict[str, Array] = {}
        self._rates: dict[Network, float] = {}
        super().build()

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        self.networks = self.module[module_id]

    def add_optimizer(self, name: str, learning_rate: float) -> torch.optim.Optimizer:
        """Torch's Adam for the module's network `name`, for losses that autograd works out."""
        network = getattr(self.networks, name)
        optimizer = torch.optim.Adam([network.weights], learning_rate, fused=True)
        self._rates[network] = learning_rate
        self.register_optimizer(
            module_id=DEFAULT_MODULE_ID,
            optimizer_name=name,
            optimizer=optimizer,
            params=[network.weights],
        )
        return optimizer

    def update(self, *, training_data: Any, **kwargs: Any) -> Metrics:
        batch = training_data.batch[DEFAULT_MODULE_ID]
        rollout = Rollout(*(batch[field.name] for field in dataclasses.fields(Rollout)))
        advantages, _ = self.evaluate(self.networks.critic, rollout, rollout.rewards)
        return self.improve(rollout, centred(advantages, self.settings.standardise_advantages))

    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        """Update the policy, given the reward advantages. Returns metrics to record."""
        raise NotImplementedError

    def evaluate(self, critic: Critic, rollout: Rollout, rewards: Array) -> tuple[Array, Array]:
        """Advantages and returns under the critic as it is. Then fits it to those returns."""
        factors = self.settings.discount, self.settings.gae_lambda, self.settings.return_lambda
        advantages, returns = estimate(rollout, rewards, critic.values, *factors)
        self.fit(critic, rollout.observations, returns)
        return advantages, returns

    def fit(self, critic: Critic, inputs: Array, targets: Array) -> None:
        settings = self.settings
        if settings.scale_targets:
            critic.rescale(targets)
        batches = minibatches(self.rng, settings.critic_steps, settings.critic_batch, len(inputs))
        for order in [batches.ravel()] if batches.flags.c_contiguous else batches:
            self._descend(critic, inputs, targets, order.copy(), batches.shape[1])

    def _descend(
        self, critic: Critic, inputs: Array, targets: Array, order: Array, size: int
    ) -> None:
        name = next(name for name, network in self.networks.named_modules() if network is critic)
        rate = self._rates.get(critic, self.settings.critic_learning_rate)
        critic.fit(inputs, targets, order, size, self._moments(name, critic.array), rate)
        require_finite("a critic's loss", critic.array)

    def _moments(self, name: str, weights: Array) -> Array:
        return self._adam.setdefault(name, new_moments(len(weights)))

    def compute_loss_for_module(self, **kwargs: Any) -> torch.Tensor:
        raise NotImplementedError("these learners work out their own gradients; see `update`")

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        own = {"variables": self.variables, "adam": self._adam, "rng": self.rng.bit_generator.state}
        return super().get_state(*args, **kwargs) | copy.deepcopy(own)

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if "rng" in state:
            self.variables = copy.deepcopy(state["variables"])
            self.rng.bit_generator.state = state["rng"]
            self._adam = copy.deepcopy(state["adam"]) if "adam" in state else self._migrate(state)

    def _migrate(self, state: dict[str, Any]) -> dict[str, Array]:
        """In format 1, each critic had an optimiser of torch's."""
        saved = {
            key.removeprefix(f"{DEFAULT_MODULE_ID}_"): optimizer["state"]["state"].get(0, {})
            for key, optimizer in state.get(COMPONENT_OPTIMIZER, {}).items()
        }
        return {
            name: from_torch(saved[name], len(network.array))
            for name, network in self.networks.named_children()
            if isinstance(network, Critic) and name in saved
        }
