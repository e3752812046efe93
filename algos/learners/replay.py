"""The stored steps of an off-policy learner."""

from typing import NamedTuple

import numpy as np

from ...compiler.kernels.jit import kernel
from ...envs.system import Array
from ..rllib.steps import Steps


class Transitions(NamedTuple):
    """Stored steps, each with the up to n steps that followed in its episode."""

    observations: Array
    actions: Array
    returns: Array
    """The discounted sums over those steps, with a column for the reward and one for the cost."""
    later_observations: Array
    discounts: Array
    """The weight of the value at the later observation. It is 0 after a termination."""


class Replay:
    """A ring of rows, in order of time and then of environment."""

    def __init__(self, capacity: int, envs: int, observation_size: int, action_size: int) -> None:
        self._envs = envs
        self._capacity = max(2, capacity // envs) * envs
        self.added = 0
        shapes = {
            "observations": (observation_size,),
            "next_observations": (observation_size,),
            "actions": (action_size,),
            "gains": (2,),
        }
        # Rows that are never written take no memory.
        self._columns: dict[str, Array] = {
            k: np.zeros((self._capacity, *v), np.float32) for k, v in shapes.items()
        }
        self._columns |= {k: np.zeros(self._capacity, bool) for k in ("terminated", "is_followed")}

    def __len__(self) -> int:
        return min(self.added, self._capacity)

    def add(self, steps: Steps, step: int, rewards: Array) -> None:
        """Stores one step of each environment. An action is the policy's, from before any override.

        An epoch's first step follows no other, since a trial may resume with new episodes.
        """
        columns = self._columns
        if step:
            has_ended = steps.terminated[step - 1] | steps.truncated[step - 1]
            columns["is_followed"][self._rows(self.added - self._envs)] = ~has_ended
        rows = self._rows(self.added)
        columns["observations"][rows] = steps.observations[step]
        columns["next_observations"][rows] = steps.next_observations[step]
        columns["actions"][rows] = steps.actions[step]
        columns["gains"][rows, 0] = rewards
        columns["gains"][rows, 1] = steps.costs[step]
        columns["terminated"][rows] = steps.terminated[step]
        columns["is_followed"][rows] = False
        self.added += self._envs

    def _rows(self, first: int) -> slice:
        return slice(first % self._capacity, first % self._capacity + self._envs)

    def at(self, rows: Array, most_steps: int, discount: float) -> Transitions:
        columns = self._columns
        returns, last_rows, discounts = _follow(
            rows, columns["gains"], columns["is_followed"], self._envs, most_steps, discount
        )
        return Transitions(
            observations=columns["observations"].take(rows, axis=0),
            actions=columns["actions"].take(rows, axis=0),
            returns=returns,
            later_observations=columns["next_observations"].take(last_rows, axis=0),
            discounts=discounts * ~columns["terminated"][last_rows],
        )

    def get_state(self) -> dict[str, Array | int]:
        filled = {name: column[: len(self)].copy() for name, column in self._columns.items()}
        return {"added": self.added, "envs": self._envs, "capacity": self._capacity, **filled}

    def set_state(self, state: dict[str, Array]) -> None:
        """Steps that were stored for other numbers of environments or of rows are dropped."""
        fits = (state["envs"], state["capacity"]) == (self._envs, self._capacity)
        self.added = int(state["added"]) if fits else 0
        for name, column in self._columns.items():
            column[: len(self)] = state[name][: len(self)]


@kernel
def _follow(
    rows: Array, gains: Array, is_followed: Array, envs: int, most_steps: int, discount: float
) -> tuple[Array, Array, Array]:
    """From each row on: the discounted sums, the last row in them, and the discount after it."""
    returns = np.zeros((len(rows), 2), np.float32)
    last_rows = rows.copy()
    discounts = np.ones(len(rows), np.float32)
    for slot in range(len(rows)):
        for taken in range(1, most_steps + 1):
            row = last_rows[slot]
            returns[slot, 0] += discounts[slot] * gains[row, 0]
            returns[slot, 1] += discounts[slot] * gains[row, 1]
            discounts[slot] *= discount
            if taken == most_steps or not is_followed[row]:
                break
            last_rows[slot] = (row + envs) % len(gains)
    return returns, last_rows, discounts
