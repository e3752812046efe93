"""What a learner is charged for being overridden, after Pizarro Bejarano et al. (2024)."""

import numpy as np

from ...envs.system import Array
from ..settings import OverrideSettings

_FREE_SHARE = 0.2
"""For this share of its ramp, the penalty stays at 0."""


class Penalty:
    def __init__(self, settings: OverrideSettings) -> None:
        self._settings = settings
        self._steps = 0
        self._total_reward = 0.0
        self.planned_steps = 0
        """The steps of the whole training. Where they are not known, there is no ramp."""

    def charged(self, rewards: Array, nominal: Array, applied: Array) -> Array:
        """Returns the rewards less the penalty for moving the nominal actions to the applied ones.

        Args:
            rewards: (N,), the task's.
            nominal: (N, m), the actions that the override was given.
            applied: (N, m), the actions that it answered with.
        """
        if not self._settings.override_penalty:
            return rewards
        return rewards - self.charge(rewards, np.linalg.norm(applied - nominal, axis=1))

    def charge(self, rewards: Array, distances: Array) -> Array:
        """Returns the penalty of each step, given how far the override moved its action."""
        self._steps += len(rewards)
        self._total_reward += float(np.abs(rewards).sum())
        # The unit is the mean size of a reward so far, so that one setting suits every task.
        unit = self._total_reward / self._steps
        if unit == 0:
            unit = 1.0
        # Charged in full from the start, a policy turns timid before it has learned the task.
        ramp_steps = max(1, round(self._settings.penalty_ramp * self.planned_steps))
        progress = min(1.0, self._steps / ramp_steps)
        ramp = max(0.0, (progress - _FREE_SHARE) / (1 - _FREE_SHARE)) ** 2
        # Being overridden at all costs one unit, and the distance comes on top of that.
        is_overridden = distances > 0
        return self._settings.override_penalty * ramp * unit * (is_overridden + distances)

    def get_state(self) -> list[float]:
        return [self._steps, self._total_reward]

    def set_state(self, state: list[float]) -> None:
        self._steps = int(state[0])
        self._total_reward = state[1]
