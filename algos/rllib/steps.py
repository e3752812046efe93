"""An epoch's steps while they are collected."""

from collections.abc import Sequence

import numpy as np

from ...envs.adapters.batch import Info
from ...envs.system import Array
from .rollout import Rollout
from .totals import OPTIONAL_KEYS, EpisodeTotals, first_violations, step_terms


class Steps:
    """Arrays whose first two axes are (steps, environments). The runner fills them in.

    `Rollout` says what each holds. An action is first the policy's, then `corrected` by the
    connectors before the override, and then `applied`.
    """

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

    def as_rollout(self, episodes: EpisodeTotals, cost_names: Sequence[str]) -> Rollout:
        """Returns the steps as rows, with the sums along their episodes.

        Args:
            episodes: The totals of the episodes before these steps. It adds the steps to them.
            cost_names: The task's named costs.
        """
        ended = self.terminated | self.truncated
        info = self._stacked_infos()
        terms = step_terms(self.rewards, info, cost_names)
        totals = episodes.add(terms, ended)

        named_costs = info.get("costs", np.empty((*ended.shape, 0)))
        episode_named_costs = np.empty_like(named_costs)
        for column, name in enumerate(cost_names):
            episode_named_costs[..., column] = totals[f"cost {name}"]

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
            "episode_rewards": totals["reward"],
            "episode_costs": totals["cost"],
            "episode_lengths": totals["length"],
            "episode_named_costs": episode_named_costs,
            "first_violations": first_violations(terms, totals),
        }
        # The axes of steps and of environments become one axis of rows.
        rows = {name: part.reshape(ended.size, *part.shape[2:]) for name, part in columns.items()}
        return Rollout(**rows)

    def _stacked_infos(self) -> Info:
        """Returns one info for all the steps, with the keys that the totals need."""
        stacked = {"cost": self.costs}
        for key in OPTIONAL_KEYS:
            if key in self.infos[0]:
                stacked[key] = np.array([info[key] for info in self.infos])
        return stacked


def _successors(ended: Array) -> Array:
    """Returns the row that each step's next step will have, or −1 if its episode has none."""
    num_envs = ended.shape[1]
    successors = np.arange(ended.size).reshape(ended.shape) + num_envs
    successors[ended] = -1
    successors[-1] = -1
    return successors
