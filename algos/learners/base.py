"""What every learner here shares: critics, advantages, and state that resumes exactly."""

import copy
import dataclasses
import inspect
from typing import Any

import torch
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.learner.torch.torch_learner import TorchLearner

from ...common.inputs import InputError
from ...common.upgrades import upgraded_learner
from ...envs.system import Array
from ..networks.adam import new_moments
from ..networks.modules import Critic, Network, minibatches, require_finite
from ..rllib.rollout import Rollout
from ..seeding import stream
from ..settings import ScaleFreeSettings
from .advantages import centred, estimate, std_of

Metrics = dict[str, float]
_HOOKS_OF_RLLIB = (
    "compute_loss_for_module",
    "compute_losses",
    "compute_gradients",
    "apply_gradients",
    "postprocess_gradients",
    "postprocess_gradients_for_module",
    "before_gradient_based_update",
    "after_gradient_based_update",
)
"""The methods that RLlib's own loop over minibatches would call."""


class BaseLearner(TorchLearner):
    """Updates in its own way, in place of RLlib's loop over minibatch losses."""

    @classmethod
    def require_no_ignored_hook(cls) -> None:
        """Raises if a user's subclass replaces a method of RLlib's that our update never calls."""

        def is_replaced(method: str) -> bool:
            home = inspect.getmodule(getattr(cls, method))
            return home is None or not home.__name__.startswith(("ray.", "barrierbench."))

        # With an `update` of their own, users may call the hooks themselves.
        if is_replaced("update"):
            return
        for hook in _HOOKS_OF_RLLIB:
            if is_replaced(hook):
                raise InputError(
                    f"{cls.__name__}.{hook} would never be called. For a loss of your own, "
                    "subclass TorchPPOLearner and write policy_loss. Otherwise replace `improve`"
                )

    def build(self) -> None:
        self.require_no_ignored_hook()
        self.settings = self.config.settings
        self.rng = stream(self.config.seed, "learner")
        self.variables: dict[str, Any] = {}
        """Numbers and arrays that last from epoch to epoch. Checkpoints hold them."""
        self._adam: dict[str, Array] = {}
        """The moments of our own Adam, by the name of the weights that it moves."""
        super().build()

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        """Keeps the module's networks at hand. RLlib calls this as soon as it has made them."""
        self.networks = self.module[module_id]

    def add_optimizer(self, name: str, learning_rate: float) -> torch.optim.Optimizer:
        """Returns a new Adam of torch's, for a loss that autograd works out. Checkpoints hold it.

        Args:
            name: The attribute of `self.networks` whose weights it moves.
            learning_rate: Adam's learning rate.
        """
        network = getattr(self.networks, name)
        if isinstance(network, Network):
            parameters = [network.weights]
        else:
            parameters = list(network.parameters())
        optimizer = torch.optim.Adam(parameters, learning_rate, fused=True)
        self.register_optimizer(
            module_id=DEFAULT_MODULE_ID,
            optimizer_name=name,
            optimizer=optimizer,
            params=parameters,
        )
        return optimizer

    def _moments(self, name: str, weights: Array) -> Array:
        """Returns the moments of our own Adam for these weights, which it updates in place."""
        if name not in self._adam:
            self._adam[name] = new_moments(len(weights))
        return self._adam[name]

    def compute_loss_for_module(self, **kwargs: Any) -> torch.Tensor:
        raise NotImplementedError("these learners work out their own gradients; see `update`")

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        ours = {
            "variables": self.variables,
            "adam": self._adam,
            "rng": self.rng.bit_generator.state,
            "scale_free": self.is_scale_free,
        }
        return super().get_state(*args, **kwargs) | copy.deepcopy(ours)

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        # RLlib also calls this with the weights alone.
        if "rng" in state:
            self.variables = copy.deepcopy(state["variables"])
            self.rng.bit_generator.state = state["rng"]
            networks = self.networks.named_children()
            critics = [name for name, network in networks if isinstance(network, Critic)]
            state = upgraded_learner(state, critics)
            self._adam = copy.deepcopy(state["adam"])
            self._adopt_scaling(bool(state["scale_free"]))

    @property
    def is_scale_free(self) -> bool:
        return isinstance(self.settings, ScaleFreeSettings) and self.settings.scale_free

    def _adopt_scaling(self, scale_free: bool) -> None:
        """Goes on with a checkpoint's `scale_free`, since its multipliers are in those units."""
        if not isinstance(self.settings, ScaleFreeSettings) or scale_free == self.is_scale_free:
            return
        if "scale_free" in self.config.given:
            raise InputError(f"the checkpoint has scale_free = {scale_free}, which cannot change")
        model = type(self.settings)
        self.settings = model.parse(model.values_in(self.config.given) | {"scale_free": scale_free})


class CriticLearner(BaseLearner):
    """Makes one update from a whole epoch."""

    def update(self, *, training_data: Any, **kwargs: Any) -> Metrics:
        batch = training_data.batch[DEFAULT_MODULE_ID]
        columns = {field.name: batch[field.name] for field in dataclasses.fields(Rollout)}
        rollout = Rollout(**columns)
        advantages, _ = self.evaluate(self.networks.critic, rollout, rollout.rewards)
        self._advantage_scale = std_of(advantages)
        advantages = centred(advantages, self.settings.standardise_advantages)
        return self.improve(rollout, advantages)

    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        """Updates the policy, given the reward advantages. Returns metrics to record."""
        raise NotImplementedError

    def evaluate(self, critic: Critic, rollout: Rollout, rewards: Array) -> tuple[Array, Array]:
        """Returns the advantages and the returns under the critic as it is, and then fits it.

        Args:
            critic: The value function of these rewards.
            rollout: The epoch's steps.
            rewards: The reward, or the cost, of each step.
        """
        advantages, returns = estimate(
            rollout,
            rewards,
            critic.values,
            discount=self.settings.discount,
            gae_lambda=self.settings.gae_lambda,
            return_lambda=self.settings.return_lambda,
        )
        self._fit_to_returns(critic, rollout.observations, returns)
        return advantages, returns

    def _fit_to_returns(self, critic: Critic, inputs: Array, returns: Array) -> None:
        """Fits the critic at once. PPO replaces this, to wait for the policy's passes."""
        self.fit(critic, inputs, returns)

    def fit(self, critic: Critic, inputs: Array, targets: Array) -> None:
        """Fits a critic to the targets, by this epoch's steps of Adam."""
        settings = self.settings
        if settings.scale_targets:
            critic.rescale(targets)
        batches = minibatches(self.rng, settings.critic_steps, settings.critic_batch, len(inputs))
        size = batches.shape[1]
        if size < len(inputs):
            self._take_critic_steps(critic, inputs, targets, batches.ravel(), size)
        else:
            # Each step takes all rows. Joined, their lists of rows could fill the memory.
            for rows in batches:
                self._take_critic_steps(critic, inputs, targets, rows.copy(), size)

    def _take_critic_steps(
        self, critic: Critic, inputs: Array, targets: Array, order: Array, size: int
    ) -> None:
        """Takes one step of Adam for each `size` rows in `order`."""
        names = {network: name for name, network in self.networks.named_modules()}
        moments = self._moments(names[critic], critic.array)
        critic.fit(inputs, targets, order, size, moments, self.settings.critic_learning_rate)
        require_finite("a critic's loss", critic.array)
