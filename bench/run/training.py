"""One trial's training, from its last checkpoint on."""

import json
import re
import time
import warnings
from collections.abc import Sequence
from typing import Any

import scipy.linalg  # noqa: F401 (Numba's BLAS, which must be loaded to be limited)
import threadpoolctl
import torch

from ...algos.gap import measure_gaps
from ...algos.rllib.algorithm import EPOCH_METRICS, silence_rllib
from ...algos.rllib.evaluation import with_and_without_override
from ...analysis.frames import final_window
from ...analysis.records import Row
from ...common.inputs import Caution
from ...experiments.trials import Trial
from ..records.checkpoints import Checkpoints
from ..records.starts import start_weights
from ..records.update import FINALS, MEAN_TIMES

_METRIC_NAME = re.compile(r"\w[\w -]*([./]\w[\w -]*)*")
_LONGEST_NAME = 250
"""This and the pattern are what MLflow takes for the name of a metric."""
_TAKEN_NAMES = {"env", "algorithm", "seed", "epoch", "epochs", "timestamp", *MEAN_TIMES, *FINALS}
_SLOW_SAVE_SECONDS = 0.1
_TRAINING_PER_SAVE = 20
"""After a slow checkpoint, training goes on for at least this many times as long."""


def use_one_thread() -> None:
    """Keeps torch and BLAS to one thread. More gain nothing here, and would change results."""
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)


class Training:
    """One trial's algorithm, which goes on from its last checkpoint and writes new ones."""

    def __init__(self, trial: Trial, checkpoints: str, writers: Sequence[str] = ()) -> None:
        """Builds the algorithm, and gives it its last checkpoint or its warm start.

        Args:
            trial: The trial to train.
            checkpoints: The path or the URI under which the study's checkpoints are.
            writers: The study's writers, by which it knows its own checkpoints: see `Archives`.
        """
        self._made_at = _milliseconds()
        use_one_thread()
        silence_rllib()
        self._trial = trial
        self._checkpoints = Checkpoints(checkpoints, trial, writers)
        self._algorithm = trial.config().build_algo()
        self.history: list[Row] = []
        """The metrics of each epoch so far, also of those before the checkpoint."""
        self._seconds_to_save = 0.0
        saved = self._checkpoints.load()
        if saved:
            self._algorithm.set_state(saved["algorithm"])
            self.history = json.loads(saved["history"])
            return
        weights = start_weights(checkpoints, trial, writers)
        if weights:
            self._algorithm.adopt_weights(weights)

    @property
    def finished(self) -> bool:
        return len(self.history) >= self._trial.epochs

    @property
    def started(self) -> int:
        """When the trial's first epoch began, in milliseconds."""
        if not self.history:
            return self._made_at
        first = self.history[0]
        seconds = first["time_epoch"] + first.get("timed_compile", 0)
        return min(self._made_at, int(first["timestamp"] - 1000 * seconds))

    def advance(self, seconds: float) -> None:
        """Trains for one epoch or more, until `seconds` have passed, and writes a checkpoint."""
        if self.finished:
            return
        # A large replay buffer is saved less often, so that training keeps most of the time.
        if seconds > 0 and self._seconds_to_save > _SLOW_SAVE_SECONDS:
            seconds = max(seconds, _TRAINING_PER_SAVE * self._seconds_to_save)
        deadline = time.monotonic() + seconds
        self._train_epoch()
        while not self.finished and time.monotonic() < deadline:
            self._train_epoch()
        self._save()

    def close(self) -> None:
        self._algorithm.stop()

    def _save(self) -> None:
        started = time.monotonic()
        state = {
            "algorithm": _without_loggers(self._algorithm.get_state()),
            "history": json.dumps(self.history),
            "spaces": self._algorithm.task_spaces.text,
        }
        self._checkpoints.save(len(self.history), state)
        self._seconds_to_save = time.monotonic() - started

    def _train_epoch(self) -> None:
        epoch = len(self.history) + 1
        metrics = self._algorithm.train()[EPOCH_METRICS]
        is_last = epoch == self._trial.epochs
        if is_last and self._algorithm.override:
            metrics |= self._final_metrics_of_override()
        # MLflow would refuse such a name for ever, and hold up every other trial's metrics.
        bad_names = [name for name in metrics if not _can_name_metric(name)]
        if bad_names:
            raise ValueError(f"{bad_names[0]!r} cannot name a metric: use a name like step_cost")
        row = {name: float(value) for name, value in metrics.items()}
        self.history.append(row | {"epoch": epoch, "timestamp": _milliseconds()})
        if is_last:
            final = self.history[-final_window(len(self.history)) :]
            self._warn_if_too_short(final)

    def _final_metrics_of_override(self) -> dict[str, float]:
        """Measures the override's gap to the nearest safe control, and the policy without it."""
        override = self._algorithm.override
        rollout = self._algorithm.rollout
        metrics: dict[str, float] = {}
        count = override.settings.gap_states
        if count:
            nominal = override.system.to_controls(rollout.corrected_actions)
            metrics |= measure_gaps(override, rollout.states, nominal, count)
        runner = self._algorithm.evaluation_runner()
        metrics |= with_and_without_override(runner, self._trial.seed)
        runner.stop()
        return metrics

    def _warn_if_too_short(self, final: list[Row]) -> None:
        if not any(row["episodes"] for row in final):
            settings = self._algorithm.settings
            # RLlib's own algorithms have no such setting.
            steps = len(final) * settings.steps_per_epoch // getattr(settings, "environments", 1)
            warnings.warn(
                f"no episode ended in the last {steps:,} steps of each environment, so there is no "
                "final reward or cost: raise epochs or steps_per_epoch, or lower num_envs",
                Caution,
                stacklevel=1,
            )


def _can_name_metric(name: str) -> bool:
    if name in _TAKEN_NAMES or len(name) > _LONGEST_NAME:
        return False
    return _METRIC_NAME.fullmatch(name) is not None


def _milliseconds() -> int:
    return time.time_ns() // 10**6


def _without_loggers(state: Any) -> Any:
    """Drops RLlib's running statistics. They affect no result, and change with its releases."""
    if not isinstance(state, dict):
        return state
    return {key: _without_loggers(value) for key, value in state.items() if key != "metrics_logger"}
