"""`make scale`: what the driver costs, with many trials and with many at once."""

import contextlib
import itertools
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

from barrierbench.analysis.records import Records
from barrierbench.bench.cluster.connection import connected
from barrierbench.bench.cluster.nodes import OneMachine
from barrierbench.bench.records.provenance import cpu_name
from barrierbench.bench.records.study import Study
from barrierbench.bench.records.update import Update
from barrierbench.bench.run.mirroring import LiveMirror
from barrierbench.bench.run.sweep import sweep
from barrierbench.bench.run.worker import Shared, TrialWorker
from barrierbench.bench.terminal import say, show_table
from barrierbench.experiments.expansion import load_experiment

from .startup import run_command

_SHORT = ("epochs=3", "steps_per_epoch=300", "critic_steps=2")
_EPOCHS_A_REPORT, _SECONDS_A_REPORT, _METRICS = 15, 3.0, 28
"""What a trial of the paper's grid sends."""


def benchmark(trials: int, at_once: int, seconds: float, tracking_uri: str | None) -> None:
    say(f"On {cpu_name()}. Keep the machine idle.")
    if trials:
        rows = [_short_trials(count, tracking_uri) for count in (max(1, trials // 10), trials)]
        header = "trials", "wall s", "driver's CPU s", "driver's peak MB", "longest MLflow lag s"
        show_table("Whole runs of short trials", header, rows)
    if at_once:
        header = "at once", "reports due a second", "taken", "driver's cores", "longest lag s"
        show_table("Simulated reports", header, [_simulate(at_once, seconds, tracking_uri)])


def _grid(count: int) -> list[str]:
    return ["envs=car", "algorithms=trpo", f"seeds={list(range(count))}"]


def _short_trials(count: int, tracking_uri: str | None) -> list[object]:
    with tempfile.TemporaryDirectory() as out:
        command = run_command(out, *_grid(count), *_SHORT)
        command += [f"--tracking-uri={tracking_uri}"] if tracking_uri else []
        started = time.monotonic()
        cpu = 0.0
        peak = 0
        driver = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while driver.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                cpu = sum(driver.cpu_times()[:2])
                peak = max(peak, driver.memory_info().rss)
            time.sleep(0.2)
        if driver.returncode:
            raise RuntimeError(f"the run of {count} trials ended with {driver.returncode}")
        lag = Study.load(Path(out)).invocations[-1]["mlflow_lag"]
    return [count, f"{time.monotonic() - started:.0f}", f"{cpu:.0f}", f"{peak / 1e6:.0f}", lag]


class _Reporter(TrialWorker):
    """Answers at once, with as much as a real trial would."""

    def _advance(self) -> dict[str, Any]:
        row = {f"metric_{index}": 1 / (index + 3) for index in range(_METRICS - 1)}
        return {"rows": [row] * _EPOCHS_A_REPORT, "status": "RUNNING", "cpu": ""}


class _Enough(BaseException):
    """Gets past Tune, which catches exceptions."""


def _simulate(at_once: int, seconds: float, tracking_uri: str | None) -> list[object]:
    """Real Tune and real MLflow. Two workers stand in for all: their reports are passed on, when
    due, as those of each trial in turn."""
    experiment = load_experiment("paper", [*_grid(at_once), "epochs=100000"])
    trials = experiment.trials
    numbers = itertools.count()
    marks = []
    with tempfile.TemporaryDirectory() as out, connected(cpus=2):
        study = Study.extended(Path(out), experiment)
        study.tracking_uri = tracking_uri
        records = Records(study.folder)
        mirror = LiveMirror(study, records)

        def on_update(update: Update) -> None:
            marks.append((time.monotonic(), time.process_time()))
            if marks[-1][0] > marks[0][0] + seconds:
                raise _Enough
            turn, index = divmod(number := next(numbers), at_once)
            time.sleep(max(0.0, marks[0][0] + number * _SECONDS_A_REPORT / at_once - marks[-1][0]))
            now = time.time_ns() // 10**6
            steps = trials[0].cell.settings["steps_per_epoch"]
            rows = [
                row | {"epoch": epoch, "env_steps": epoch * steps, "timestamp": now}
                for epoch, row in enumerate(update.rows, turn * _EPOCHS_A_REPORT + 1)
            ]
            update = Update(trials[index], rows)
            records.add(update.trial.cell, update.trial.seed, update.for_journal())
            mirror.note(update)

        with contextlib.suppress(_Enough):
            nodes = OneMachine()
            shared = Shared(out, "", experiment.options, {})
            sweep(trials, shared, nodes, on_update, _Reporter)
        mirror.close(patience=60)
    wall, cpu = (last - first for first, last in zip(marks[0], marks[-1], strict=True))
    rates = at_once / _SECONDS_A_REPORT, len(marks) / wall, cpu / wall, mirror.longest_lag
    return [at_once, *(f"{rate:.3g}" for rate in rates)]
