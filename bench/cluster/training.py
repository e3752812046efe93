"""One trial's training, from its last checkpoint on."""

import json
import re
import time
import warnings
from typing import Any

import scipy.linalg  # noqa: F401 (Numba's BLAS, which must be loaded to be limited)
import threadpoolctl
import torch

from ...algos.gap import measure_gaps
from ...algos.rllib.algorithm import EPOCH_METRICS, silence_rllib
from ...algos.rllib.evaluation import with_and_without_override
from ...analysis.results import final_window
from ...envs.adapters.batches import spaces_of
from ...experiments.trials import Trial
from ...inputs import Caution
from ..records.checkpoints import Checkpoints
from ..records.starts import start_weights
from ..records.update import OF_LAST_EPOCH, Row

_METRIC_NAME = re.compile(
    r"(?!(env|algorithm|seed|epochs?|timestamp)$)(?=.{1,250}$)\w[\w -]*([./]\w[\w -]*)*"
)


def use_one_thread() -> None:
    """More threads gain nothing at this size, and would make results depend on their number."""
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)


class Training:
    def __init__(self, trial: Trial, checkpoints: str) -> None:
        use_one_thread()
        silence_rllib()
        self._trial, self._checkpoints = trial, Checkpoints(checkpoints, trial.key)
        self._algorithm = trial.config().build_algo()
        self.history: list[Row] = []
        self.cautions: list[str] = []
        """Warnings that nobody has passed on yet."""
        if saved := self._checkpoints.load():
            self._algorithm.set_state(saved["algorithm"])
            self.history = json.loads(saved["history"])
        elif weights := start_weights(checkpoints, trial):
            self._algorithm.adopt_weights(weights)
        # These belong to the last epoch, which is another one once `epochs` has been raised.
        for row in self.history[: trial.epochs - 1]:
            for name in row.keys() & OF_LAST_EPOCH:
                del row[name]

    @property
    def finished(self) -> bool:
        return len(self.history) >= self._trial.epochs

    def advance(self, seconds: float) -> None:
        """Train for one epoch or more, until `seconds` have passed, and write a checkpoint."""
        if self.finished:
            return
        deadline = time.monotonic() + seconds
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", Caution)
            self._train_epoch()
            while not self.finished and time.monotonic() < deadline:
                self._train_epoch()
        self.cautions += [str(w.message) for w in said if issubclass(w.category, Caution)]
        state = _without_loggers(self._algorithm.get_state())
        about = {
            "history": json.dumps(self.history),
            "spaces": spaces_of(self._algorithm.env_runner.env).text,
        }
        self._checkpoints.save(len(self.history), {"algorithm": state} | about)

    def close(self) -> None:
        self._algorithm.stop()

    def _train_epoch(self) -> None:
        algorithm, epoch = self._algorithm, len(self.history) + 1
        metrics = algorithm.train()[EPOCH_METRICS]
        override, rollout = algorithm.override, algorithm.rollout
        if epoch == self._trial.epochs and override and override.settings.gap_states:
            nominal = override.system.to_controls(rollout.corrected_actions)
            metrics |= measure_gaps(override, rollout.states, nominal, override.settings.gap_states)
        if epoch == self._trial.epochs and override:
            runner = algorithm.evaluation_runner()
            metrics |= with_and_without_override(runner, self._trial.seed)
            runner.stop()
        # MLflow would refuse such a name for ever, and hold up every other trial's metrics.
        if bad := [name for name in metrics if not _METRIC_NAME.fullmatch(name)]:
            raise ValueError(f"{bad[0]!r} cannot name a metric: use a name like step_cost")
        row = {name: float(value) for name, value in metrics.items()}
        self.history.append(row | {"epoch": epoch, "timestamp": time.time_ns() // 10**6})
        if epoch == self._trial.epochs:
            self._warn_if_too_short()

    def _warn_if_too_short(self) -> None:
        final = self.history[-final_window(len(self.history)) :]
        if not any(row["episodes"] for row in final):
            settings = self._algorithm.env_runner.settings
            steps = len(final) * settings.steps_per_epoch // settings.environments
            warnings.warn(
                f"no episode ended in the last {steps:,} steps of each environment, so there is no "
                "final reward or cost: raise epochs or steps_per_epoch, or lower num_envs",
                Caution,
                stacklevel=1,
            )


def _without_loggers(state: Any) -> Any:
    """RLlib's running statistics affect no result, and their layout changes between releases."""
    if not isinstance(state, dict):
        return state
    return {key: _without_loggers(value) for key, value in state.items() if key != "metrics_logger"}
