"""The stored steps of an off-policy learner."""

from typing import Any, NamedTuple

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
    """A ring of the latest steps, in order of time and then of environment.

    The n-th step that was ever added lies in the row n modulo the capacity.
    """

    def __init__(
        self,
        capacity: int,
        envs: int,
        observation_size: int,
        action_size: int,
        observation_type: type = np.float32,
    ) -> None:
        self._envs = envs
        self._capacity = max(2, capacity // envs) * envs
        self._size = 0
        self.added = 0
        """How many steps were ever added, with those that have been overwritten."""

        # Rows that are never written take no memory.
        rows = self._capacity
        self._columns: dict[str, Array] = {
            "observations": np.zeros((rows, observation_size), observation_type),
            "next_observations": np.zeros((rows, observation_size), observation_type),
            "actions": np.zeros((rows, action_size), np.float32),
            # The reward and the cost.
            "gains": np.zeros((rows, 2), np.float32),
            "terminated": np.zeros(rows, bool),
            # Whether the episode's next step is stored too.
            "is_followed": np.zeros(rows, bool),
            # How many environments ran at the time. That next step lies so many rows further on.
            "envs": np.zeros(rows, np.int32),
        }
        self._latest_rows = np.empty(0, np.int64)

    def __len__(self) -> int:
        return self._size

    def add(
        self,
        steps: Steps,
        step: int,
        rewards: Array,
        raw_observations: tuple[Array, Array] | None = None,
    ) -> None:
        """Stores one step of each environment.

        Args:
            steps: The epoch so far. The action that is stored is the policy's, before any override.
            step: The index of the step in `steps`.
            rewards: The learner's, after any penalty.
            raw_observations: Those before and after the step, if `steps` has them normalised.
        """
        columns = self._columns
        # An epoch's first step follows no other, since a trial may resume with new episodes.
        if step > 0:
            has_ended = steps.terminated[step - 1] | steps.truncated[step - 1]
            columns["is_followed"][self._latest_rows] = ~has_ended

        before, after = raw_observations or (
            steps.observations[step],
            steps.next_observations[step],
        )
        rows = np.arange(self.added, self.added + self._envs) % self._capacity
        columns["observations"][rows] = before
        columns["next_observations"][rows] = after
        columns["actions"][rows] = steps.actions[step]
        columns["gains"][rows, 0] = rewards
        columns["gains"][rows, 1] = steps.costs[step]
        columns["terminated"][rows] = steps.terminated[step]
        columns["is_followed"][rows] = False
        columns["envs"][rows] = self._envs
        self._latest_rows = rows
        self.added += self._envs
        self._size = min(self._size + self._envs, self._capacity)

    def at(self, indices: Array, most_steps: int, discount: float) -> Transitions:
        """Returns the stored steps with these indices, each with its return over `most_steps`."""
        columns = self._columns
        rows = self._rows_of(indices)
        returns, last_rows, discounts = _n_step_returns(
            rows, columns["gains"], columns["is_followed"], columns["envs"], most_steps, discount
        )
        return Transitions(
            observations=columns["observations"].take(rows, axis=0),
            actions=columns["actions"].take(rows, axis=0),
            returns=returns,
            later_observations=columns["next_observations"].take(last_rows, axis=0),
            discounts=np.where(columns["terminated"][last_rows], 0, discounts),
        )

    def _rows_of(self, indices: Array) -> Array:
        """In a full ring an index is a row. In any other, it counts from the oldest step."""
        if self._size == self._capacity:
            return indices
        oldest = self.added - self._size
        return (oldest + indices) % self._capacity

    def get_state(self) -> dict[str, Any]:
        """Returns the stored steps in the order of their indices."""
        rows = self._rows_of(np.arange(self._size))
        stored = {name: column.take(rows, axis=0) for name, column in self._columns.items()}
        return {"added": self.added, "capacity": self._capacity, **stored}

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes the steps of a ring of any size, or the latest of them if not all fit."""
        saved = len(state["terminated"])
        self.added = int(state["added"])
        self._size = min(saved, self._capacity)

        # Number the steps that are kept as they were added, and find each in both rings.
        numbers = np.arange(self.added - self._size, self.added)
        was_full = saved == state["capacity"]
        oldest = self.added - saved
        indices = numbers % saved if was_full else numbers - oldest
        rows = numbers % self._capacity
        for name, column in self._columns.items():
            # One number may stand for a whole column.
            values = np.broadcast_to(state[name], (saved, *column.shape[1:]))
            column[rows] = values[indices]


@kernel
def _n_step_returns(
    rows: Array, gains: Array, is_followed: Array, envs: Array, most_steps: int, discount: float
) -> tuple[Array, Array, Array]:
    """Returns for each row its discounted sums, the last row in them, and the discount after it."""
    returns = np.zeros((len(rows), 2), np.float32)
    last_rows = rows.copy()
    discounts = np.ones(len(rows), np.float32)
    for sample in range(len(rows)):
        for taken in range(1, most_steps + 1):
            row = last_rows[sample]
            returns[sample, 0] += discounts[sample] * gains[row, 0]
            returns[sample, 1] += discounts[sample] * gains[row, 1]
            discounts[sample] *= discount
            if taken == most_steps or not is_followed[row]:
                break
            last_rows[sample] = (row + envs[row]) % len(gains)
    return returns, last_rows, discounts
