"""An epoch's steps while they are collected."""

import functools
from collections.abc import Sequence

import numpy as np

from ...envs.adapters.batch import Info
from ...envs.system import Array
from .rollout import EpisodeTotals, Rollout


class Steps:
    """Arrays whose first two axes are (steps, environments). The runner fills them in."""

    def __init__(
        self, shape: tuple[int, int], observation_size: int, state_size: int, action_size: int
    ) -> None:
        self.observations = np.empty((*shape, observation_size), np.float32)
        self.next_observations = np.empty_like(self.observations)
        self.states = np.empty((*shape, state_size))
        self.actions = np.empty((*shape, action_size))
        self.corrected = np.empty_like(self.actions)
        self.applied = np.empty_like(self.actions)
        self.rewards = np.empty(shape)
        self.costs = np.empty(shape)
        self.terminated = np.empty(shape, bool)
        self.truncated = np.empty(shape, bool)
        self.infos: list[Info] = []

    def as_rollout(self, totals: EpisodeTotals, cost_names: Sequence[str]) -> Rollout:
        """The steps as rows, with the sums along their episodes. It carries `totals` on."""
        ended = self.terminated | self.truncated
        so_far = functools.partial(totals.add, ended=ended)
        named_costs = self._from_infos("costs", np.empty((*ended.shape, 0)))
        episode_named_costs = np.empty_like(named_costs)
        for column, name in enumerate(cost_names):
            episode_named_costs[..., column] = so_far(f"cost {name}", named_costs[..., column])
        violated = self._from_infos("violated", self.costs > 0)
        columns = {
            "observations": self.observations,
            "next_observations": self.next_observations,
            "states": self.states,
            "actions": self.actions,
            "corrected_actions": self.corrected.clip(-1, 1),
            "applied_actions": self.applied.clip(-1, 1),
            "rewards": self.rewards,
            "costs": self.costs,
            "named_costs": named_costs,
            "terminated": self.terminated,
            "truncated": self.truncated,
            "successors": _successors(ended),
            "episode_rewards": so_far("reward", self._from_infos("task_reward", self.rewards)),
            "episode_costs": so_far("cost", self.costs),
            "episode_lengths": so_far("length", np.ones(ended.shape)),
            "episode_named_costs": episode_named_costs,
            "first_violations": violated & (so_far("violations", violated) == 1),
        }
        rows = {name: part.reshape(ended.size, *part.shape[2:]) for name, part in columns.items()}
        return Rollout(**rows)

    def _from_infos(self, key: str, otherwise: Array) -> Array:
        return np.array([info[key] for info in self.infos]) if key in self.infos[0] else otherwise


def _successors(ended: Array) -> Array:
    """For each step, the row that its episode's next step will have, or −1 if there is none."""
    successors = np.arange(ended.size).reshape(ended.shape) + ended.shape[1]
    successors[ended] = -1
    successors[-1] = -1
    return successors
