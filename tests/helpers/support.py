"""Helpers that several test files share."""

import contextlib
import gzip
import os
import re
import signal
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

ROOT = Path(__file__).resolve().parents[2]
OVERRIDES = ["bf-single", "bf-line", "bf-lag", "bf-optimal"]
BASELINES = ["trpo", "lag", "fac", "cpo", "usl"]


def safe_states(system, rng, count):
    states = system.sample(rng, count)
    return states[system.barrier(states) >= 0]


def random_controls(system, rng, count):
    return system.to_controls(rng.uniform(-1, 1, (count, len(system.control_low))))


def hostile(system, rng, count, steps):
    """Full deflections that are held for a while, which is what finds a limit."""
    actions = np.zeros((count, len(system.control_low)))
    for _ in range(steps):
        changes = rng.random((count, 1)) < 0.02
        actions = np.where(changes, rng.uniform(-2, 2, actions.shape).clip(-1, 1), actions)
        yield system.to_controls(actions)


def hostile_margins(system, override, rng, count, steps):
    """The margins of `count` runs behind an override, every step of which must be guaranteed."""
    from barrierbench.algos.overrides import make_override

    override = make_override(override, system)
    states = np.array([system.start(rng)[: system.state_size] for _ in range(count)], float)
    margins = []
    for nominal in hostile(system, rng, count, steps):
        decision = override.decide(states, nominal)
        assert decision.guaranteed.all()
        states = system.step(states, decision.controls)
        margins.append(system.margin(states))
    return np.array(margins)


def overridden(system, rng, count):
    """Safe states, and nominal controls that break the constraint there."""
    states = safe_states(system, rng, 100 * count)
    nominal = random_controls(system, rng, len(states))
    unsafe = system.constraint(states, nominal) < 0
    assert unsafe.sum() >= count
    return states[unsafe][:count], nominal[unsafe][:count]


def experiment_of(env, algorithm, **values):
    from barrierbench.experiments.expansion import load_experiment

    values = {"envs": env, "algorithms": algorithm, "seeds": 0} | values
    return load_experiment("quick", [f"{key}={value}" for key, value in values.items()])


def trial_of(env, algorithm, **values):
    return experiment_of(env, algorithm, **values).trials[0]


def trained(folder, env, method, **values):
    """The metrics of a trial in an output folder, without Tune and MLflow. Ray must be running."""
    from barrierbench.analysis.records import Records
    from barrierbench.bench.records.starts import hand_out_starts, keep_starts, read_starts
    from barrierbench.bench.records.study import Study
    from barrierbench.bench.run.training import Training

    folder.mkdir(exist_ok=True)
    experiment = experiment_of(env, method, **values)
    study = Study.extended(folder, experiment)
    study.save()
    trials = study.as_stored(experiment.trials)
    keep_starts(study, read_starts(study, trials))
    hand_out_starts(study, trials)
    trial = trials[0]
    training = Training(trial, study.checkpoints)
    training.advance(1e9)
    records = Records(folder)
    records.add(trial.cell, trial.seed, {"rows": training.history, "status": "FINISHED"})
    return pd.DataFrame(records.of(trial.cell, trial.seed).rows)


def shown(output):
    """The one row of the table that `play` prints, by column."""
    lines = [line.strip() for line in output.splitlines()]
    at = next(index for index, line in enumerate(lines) if line.startswith("Episodes"))
    names, cells = (re.split(r"\s{2,}", lines[index]) for index in (at, at + 2))
    numbers = (float(cell.split()[0].rstrip("%").replace(",", "")) for cell in cells)
    return dict(zip(names, numbers, strict=True))


def untimed(rows):
    frame = pd.DataFrame(rows)
    frame = frame.drop(columns=[name for name in frame if name.startswith("time")])
    return frame.dropna(axis=1, how="all").sort_index(axis=1).reset_index(drop=True)


def wait_for(condition, what, seconds=200, log=None):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"no sign of {what}\n{log.read_text() if log else ''}"
        # Ray's workers run at low priority, so eager polling would starve them.
        time.sleep(0.5)
    return result


def files_with(secret, *folders):
    """The files that hold it, also compressed."""

    def content(file):
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                return b"".join(map(archive.read, archive.namelist()))
        return gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()

    files = [file for folder in folders for file in Path(folder).rglob("*") if file.is_file()]
    assert files
    return [file for file in files if secret.encode() in content(file)]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextlib.contextmanager
def started(command, log, **options):
    """A program in its own process group, which is killed with its children at the end."""
    program = str(Path(sys.executable).with_name(command[0]))
    environment = os.environ | options.pop("env", {})
    with log.open("a") as output:
        process = psutil.Popen(
            [program, *map(str, command[1:])],
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            # A shell's background jobs ignore Ctrl-C, and their children would inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            env=environment,
            **options,
        )
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in [*process.children(recursive=True), process]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()
