"""The trials as a Ray Tune experiment.

Tune places the trials, and restarts one whose process or node dies. Checkpoints are our own and not
Tune's, because they must outlive the driver, a move of the folder and a change of the grid.
"""

import json
import tempfile
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ray import tune

from ...experiments.trials import RunOptions, Trial
from ..environment import environment
from ..records.provenance import cpu_name
from ..terminal import say
from .preflight import storage_problem

_ATTEMPTS = 3
"""For an error that a trial raises, without a checkpoint in between."""
_RESTARTS = 5
"""For a trial whose process dies."""
_TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",
    "RAY_AIR_NEW_OUTPUT": "0",
}


class Update(NamedTuple):
    """News of a trial. Its rows are already in a checkpoint, and may have been reported before."""

    trial: Trial
    rows: list[dict[str, float]]
    status: str = "RUNNING"
    cause: str = ""
    details: str = ""
    cpu: str = ""
    cautions: Sequence[str] = ()


class _Job(NamedTuple):
    trial: Trial
    checkpoints: str
    marker: str
    seconds: float


class TrialWorker(tune.Trainable):
    def setup(self, config: dict[str, Any]) -> None:
        # Tune retries nothing that fails in here, so the work starts in `step`.
        self._job: _Job = config["job"]()
        self._training: Any = None
        self._reported = self._failures = 0

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.setup(new_config)
        return True

    def cleanup(self) -> None:
        training, self._training = self._training, None
        if training:
            training.close()

    def step(self) -> dict[str, Any]:
        try:
            news = self._advance()
        except Exception as error:
            where = f" in epoch {len(self._training.history) + 1}" if self._training else ""
            self.cleanup()
            self._failures += 1
            news = {"rows": [], "status": "RUNNING"}
            if self._failures == _ATTEMPTS:
                cause = f"{type(error).__name__}{where}: {error}"
                news |= {"status": "FAILED", "cause": cause, "details": traceback.format_exc()}
        # As text, which Tune neither flattens nor copies.
        return {"news": json.dumps(news), "done": news["status"] != "RUNNING"}

    def _advance(self) -> dict[str, Any]:
        from .training import Training

        job = self._job
        if self._training is None:
            # A node may have joined after the checks at the start.
            if problem := storage_problem(job.checkpoints, job.marker):
                raise OSError(f"this node {problem}")
            self._training = Training(job.trial, job.checkpoints)
        else:
            self._training.advance(job.seconds)
            self._failures = 0
        history = self._training.history
        rows, self._reported = history[self._reported :], len(history)
        status = "FINISHED" if self._training.finished else "RUNNING"
        cautions, self._training.cautions = self._training.cautions, []
        return {"rows": rows, "status": status, "cpu": cpu_name(), "cautions": cautions}


class _Relay(tune.Callback):
    def __init__(self, on_update: Callable[[Update], None]) -> None:
        self._on_update = on_update

    def on_trial_result(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self._on_update(Update(trial.config["job"]().trial, **json.loads(info["result"]["news"])))

    def on_trial_recover(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        say(f"{trial.config['job']().trial.name} lost its process or node, and will restart.")

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        details = str(trial.get_error())
        cause = f"its process or node kept dying: {' '.join(details.split())[:300]}"
        self._on_update(Update(trial.config["job"]().trial, [], "FAILED", cause, details))

    def __getstate__(self) -> dict[str, Any]:
        # Tune pickles its callbacks for a restore that we never ask for.
        return {}


def sweep(
    trials: list[Trial],
    checkpoints: str,
    marker: str,
    options: RunOptions,
    on_update: Callable[[Update], None],
) -> None:
    """Run the trials on the Ray that this process is connected to."""
    jobs = [_Job(trial, checkpoints, marker, options.checkpoint_seconds) for trial in trials]
    with tempfile.TemporaryDirectory() as scratch, environment(_TUNE_SETTINGS):
        tune.run(
            TrialWorker,
            config={"job": tune.grid_search([_sealed(job) for job in jobs])},
            resources_per_trial={"cpu": 1},
            max_concurrent_trials=options.concurrency or None,
            reuse_actors=True,
            max_failures=_RESTARTS,
            callbacks=[_Relay(on_update)],
            storage_path=scratch,
            trial_dirname_creator=lambda trial: trial.trial_id,
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            raise_on_failed_trial=False,
            verbose=0,
        )


def _sealed(job: _Job) -> Callable[[], _Job]:
    """Tune searches the containers of a config for search spaces. It cannot look in here."""
    return lambda: job
