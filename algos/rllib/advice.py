"""Warnings about training that runs, but is unlikely to learn."""

import warnings
from collections.abc import Mapping

from ...common.inputs import Caution
from ...envs.adapters.gym_batch import no_time_limit
from ...envs.adapters.scales import odd_scale
from .rollout import Rollout
from .runner import ColumnarRunner

_MANY_EPOCHS = 10


class Advisor:
    def __init__(self, runner: ColumnarRunner) -> None:
        self._env = runner.env
        # A learner that has no such setting gets no advice about it.
        self._normalises = getattr(runner.settings, "normalise_observations", True)
        self._epochs = self._without_step = self._without_ending = 0

    def review(self, rollout: Rollout, metrics: Mapping[str, float]) -> None:
        self._epochs += 1
        self._without_step = self._without_step + 1 if metrics.get("kl") == 0 else 0
        self._without_ending = 0 if metrics["episodes"] else self._without_ending + 1

        if self._epochs == 1 and not self._normalises and (odd := odd_scale(rollout.observations)):
            _warn(odd)
        if self._without_step == _MANY_EPOCHS:
            remedy = "" if self._normalises else "set normalise_observations: true, or "
            _warn(
                f"the policy has taken no step for {_MANY_EPOCHS} epochs: {remedy}check that the "
                "reward depends on the action"
            )
        env = self._env
        is_long = self._without_ending == _MANY_EPOCHS
        if is_long and not env.has_time_limit:
            _warn(no_time_limit(env.name, int(rollout.episode_lengths.max())))


def _warn(message: str) -> None:
    warnings.warn(message, Caution, stacklevel=2)
