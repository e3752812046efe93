"""An episode's totals. Training, evaluation and RLlib's own algorithms all count them here."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...envs.adapters.batch import Info
from ...envs.system import Array
from .rollout import episode_totals

OPTIONAL_KEYS = "task_reward", "violated", "costs"
"""The keys that `step_terms` reads from an info, if it has them, beside `cost`."""


def step_terms(rewards: Array, info: Info, cost_names: Sequence[str] = ()) -> dict[str, Array]:
    """Returns what each step adds to its episode's reward, cost, length and violations.

    Args:
        rewards: What the environments paid, (envs,) for one step or (steps, envs) for many.
        info: The info of those steps, whose arrays have the same first axes.
        cost_names: The task's named costs. Each gets a term `cost NAME`.
    """
    terms = {
        # A wrapper may change what the learner is paid. The totals are the task's own.
        "reward": info.get("task_reward", rewards),
        "cost": info["cost"],
        "length": np.ones(rewards.shape),
        # A sum of costs can hide a positive one, so a batch that sums them says so itself.
        "violations": info.get("violated", info["cost"] > 0),
    }
    for column, name in enumerate(cost_names):
        terms[f"cost {name}"] = info["costs"][..., column]
    return terms


def first_violations(terms: Mapping[str, Array], totals: Mapping[str, Array]) -> Array:
    """Returns whether each step is the first of its episode with a positive cost."""
    return terms["violations"] & (totals["violations"] == 1)


class EpisodeTotals:
    """The sums so far of the episodes that are under way, which go on from call to call.

    Args:
        count: The number of environments.
        carried: The sums to go on from, as `get_state` returned them.
    """

    def __init__(self, count: int, carried: Mapping[str, Array] = {}) -> None:
        self.count = count
        self._carried = {name: np.array(sums, np.float64) for name, sums in carried.items()}

    def add(self, terms: Mapping[str, Array], ended: Array) -> dict[str, Array]:
        """Returns, for each term of each step, the sum since that step's episode began.

        Args:
            terms: Arrays by name, (envs,) for one step or (steps, envs) for many.
            ended: Of the same shape, whether each step ended its episode.
        """
        ended_by_step = ended.reshape(-1, self.count)
        totals = {}
        for name, values in terms.items():
            if name not in self._carried:
                self._carried[name] = np.zeros(self.count)
            by_step = np.ascontiguousarray(values, np.float64).reshape(-1, self.count)
            sums = episode_totals(by_step, ended_by_step, self._carried[name])
            totals[name] = sums.reshape(ended.shape)
        return totals

    def get_state(self) -> dict[str, Any]:
        """Returns the arguments that make a copy of these totals."""
        return {"count": self.count, "carried": copy.deepcopy(self._carried)}
