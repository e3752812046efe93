"""What every learner here shares: critics, advantages, and state that resumes exactly."""

import copy
import dataclasses
from typing import Any

import torch
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.learner.torch.torch_learner import TorchLearner

from ...envs.system import Array
from ..networks.modules import Critic, Network, adam, minibatches, require_finite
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
        self._optimizers: dict[Network, torch.optim.Optimizer] = {}
        super().build()

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        self.networks = self.module[module_id]
        for name, network in self.networks.named_children():
            if isinstance(network, Critic):
                self.add_optimizer(name, self.settings.critic_learning_rate)

    def add_optimizer(self, name: str, learning_rate: float) -> torch.optim.Optimizer:
        """Adam for the module's network `name`."""
        network = getattr(self.networks, name)
        optimizer = self._optimizers[network] = adam(network, learning_rate)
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
        discount, gae_lambda = self.settings.discount, self.settings.gae_lambda
        advantages, returns = estimate(rollout, rewards, critic.values, discount, gae_lambda)
        self.fit(critic, rollout.observations, returns)
        return advantages, returns

    def fit(self, critic: Critic, inputs: Array, targets: Array) -> None:
        settings, optimizer = self.settings, self._optimizers[critic]
        if settings.scale_targets:
            critic.rescale(targets)
        steps, size = settings.critic_steps, settings.critic_batch
        for batch in minibatches(self.rng, steps, size, inputs, targets.astype("float32")):
            critic.weights.grad = torch.from_numpy(critic.error_gradient(*batch))
            optimizer.step()
        require_finite("a critic's loss", critic.array)

    def compute_loss_for_module(self, **kwargs: Any) -> torch.Tensor:
        raise NotImplementedError("these learners work out their own gradients; see `update`")

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        own = {"variables": copy.deepcopy(self.variables), "rng": self.rng.bit_generator.state}
        return super().get_state(*args, **kwargs) | own

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if "rng" in state:
            self.variables = copy.deepcopy(state["variables"])
            self.rng.bit_generator.state = state["rng"]
