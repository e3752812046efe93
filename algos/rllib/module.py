"""The RLlib module that holds an algorithm's networks."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import MultiDiscrete
from ray.rllib.core.columns import Columns
from ray.rllib.core.distribution.torch.torch_distribution import (
    TorchDiagGaussian,
    TorchMultiCategorical,
)
from ray.rllib.core.rl_module.torch import TorchRLModule

from ...common.inputs import InputError
from ...envs.system import Array
from ..networks.modules import Critic, Network
from ..networks.normaliser import Normaliser
from ..networks.policies import CategoricalPolicy, GaussianPolicy
from ..seeding import stream

_MUST_MATCH = ("policy.", "normaliser.")
"""A saved state must have exactly the arrays that begin so. Its critics may be other ones."""


class PolicyModule(TorchRLModule):
    """Has what the runner needs: a `policy`, and the inputs for it.

    RLlib calls `setup`, in which a subclass makes its networks.
    """

    policy: Any

    def setup(self) -> None:
        self.settings = self.model_config["settings"]
        self.rng = stream(self.model_config["seed"], "networks")
        self.observation_size = int(np.prod(self.observation_space.shape))
        self.action_size = int(np.prod(self.action_space.shape))
        # The settings in a stored module may be older than this one.
        normalises = getattr(self.settings, "normalise_observations", False)
        self.normaliser = Normaliser(self.observation_size) if normalises else None

    def require_fit(self) -> None:
        """Raises if a subclass has put in a network that the learner cannot train."""

    def misfits(self, state: Any) -> list[str]:
        """Returns the names of the arrays that keep a saved state from fitting this module."""
        own = self.state_dict()
        misfits = []
        for name in sorted(own.keys() | state.keys()):
            if name in own and name in state:
                if tuple(own[name].shape) != np.shape(state[name]):
                    misfits.append(name)
            elif name.startswith(_MUST_MATCH):
                misfits.append(name)
        return misfits

    def set_state(self, state: Any) -> None:
        misfits = self.misfits(state)
        if misfits:
            raise InputError(
                f"the checkpoint's {misfits[0]} does not fit: it was made with other spaces "
                "(env, env_config), hidden_size, hidden_layers or normalise_observations"
            )
        super().set_state(state)

    def inputs(self, observations: Array, learn: bool = False) -> Array:
        """Returns observations as the networks take them.

        Args:
            observations: Flat ones, as rows.
            learn: Whether the normaliser, if there is one, adds them to its statistics.
        """
        if self.normaliser:
            return self.normaliser(observations, learn)
        return np.asarray(observations, np.float32)

    def sizes(self, inputs: int, outputs: int = 1) -> list[int]:
        """Returns the widths of a network's layers, from its inputs to its outputs."""
        hidden = [self.settings.hidden_size] * self.settings.hidden_layers
        return [inputs, *hidden, outputs]


class ActorCritic(PolicyModule):
    """Has a policy and a reward critic. Subclasses add networks in `setup`."""

    def setup(self) -> None:
        super().setup()
        if isinstance(self.action_space, MultiDiscrete):
            choices = self.action_space.nvec
            self.policy = self.categorical_policy(choices)
            self.action_dist_cls = TorchMultiCategorical.get_partial_dist_cls(
                input_lens=choices.tolist()
            )
        else:
            self.policy = self.gaussian_policy()
            self.action_dist_cls = TorchDiagGaussian
        self.critic = self.new_critic()

    def categorical_policy(self, choices: Array) -> Any:
        """Returns a new policy for discrete axes, which have these numbers of choices."""
        sizes = self.sizes(self.observation_size, int(choices.sum()))
        return CategoricalPolicy(sizes, self.rng, choices)

    def gaussian_policy(self) -> Any:
        """Returns a new policy for continuous actions."""
        sizes = self.sizes(self.observation_size, self.action_size)
        return GaussianPolicy(sizes, self.rng, self.settings.initial_log_std)

    def new_critic(self) -> Any:
        """Returns a new network that values observations."""
        return Critic(self.sizes(self.observation_size), self.rng)

    def require_fit(self) -> None:
        if isinstance(self.action_space, MultiDiscrete):
            logits = int(self.action_space.nvec.sum())
            self._require_network("policy", self.policy, CategoricalPolicy, logits)
        else:
            self._require_network("policy", self.policy, GaussianPolicy, self.action_size)
        for name, network in self.named_children():
            if name in ("critic", "cost_critic"):
                self._require_network(name, network, Critic, 1)

    def _require_network(self, name: str, network: Any, kind: type[Network], outputs: int) -> None:
        """Raises unless the compiled kernels, which work out the gradients, can train it."""
        if isinstance(network, kind):
            first, *hidden, last = network.sizes
            has_right_ends = first == self.observation_size and last == outputs
            has_one_width = len(set(hidden)) == 1
            # The kernels would not run a subclass's own `forward`.
            has_our_forward = type(network).forward is Network.forward
            if has_right_ends and has_one_width and has_our_forward:
                return
        raise InputError(
            f"the {name} of {type(self).__name__} does not fit: this learner trains only a "
            f"{kind.__name__} with {self.observation_size} inputs, {outputs} outputs and "
            "hidden layers of one width. For any other network, subclass TorchPPO"
        )

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        """Serves RLlib's `forward_…` methods. Our runner skips tensors, with `policy.predict`."""
        observations = np.asarray(batch[Columns.OBS]).reshape(-1, self.observation_size)
        outputs = self.policy(self.inputs(observations))
        if isinstance(self.action_space, MultiDiscrete):
            return {Columns.ACTION_DIST_INPUTS: outputs}
        # RLlib's Gaussian takes the means and the logarithms of σ side by side.
        log_stds = self.policy.log_std.expand_as(outputs)
        return {Columns.ACTION_DIST_INPUTS: torch.cat([outputs, log_stds], dim=-1)}
