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
    """Reads each epoch of one trial, and warns of what keeps it from learning."""

    def __init__(self, runner: ColumnarRunner) -> None:
        self._env = runner.env
        self._normalises = runner.module.normaliser is not None
        self._is_first_epoch = True
        self._epochs_without_update = 0
        self._epochs_without_ending = 0

    def review(self, rollout: Rollout, metrics: Mapping[str, float]) -> None:
        """Takes the steps and the metrics of the epoch that has just ended."""
        if self._is_first_epoch and not self._normalises:
            odd = odd_scale(rollout.observations)
            if odd:
                _warn(odd)
        self._is_first_epoch = False
        self._review_updates(metrics)
        self._review_endings(rollout, metrics)

    def _review_updates(self, metrics: Mapping[str, float]) -> None:
        if metrics.get("kl") == 0:
            self._epochs_without_update += 1
        else:
            self._epochs_without_update = 0
        if self._epochs_without_update == _MANY_EPOCHS:
            remedy = "" if self._normalises else "set normalise_observations: true, or "
            _warn(
                f"the policy has taken no step for {_MANY_EPOCHS} epochs: {remedy}check that the "
                "reward depends on the action"
            )

    def _review_endings(self, rollout: Rollout, metrics: Mapping[str, float]) -> None:
        if metrics["episodes"] == 0:
            self._epochs_without_ending += 1
        else:
            self._epochs_without_ending = 0
        if self._epochs_without_ending == _MANY_EPOCHS and not self._env.has_time_limit:
            _warn(no_time_limit(self._env.name, int(rollout.episode_lengths.max())))


def _warn(message: str) -> None:
    warnings.warn(message, Caution, stacklevel=2)
