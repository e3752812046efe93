"""Timing contenders in turns, since a machine's speed drifts."""

import contextlib
import gc
import importlib.util
import json
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from barrierbench.bench.records.provenance import PACKAGE
from barrierbench.bench.terminal import show_table
from barrierbench.experiments.expansion import load_experiment
from barrierbench.experiments.trials import Trial

Job = Callable[[], object]
"""A call that does one turn's work, such as an epoch."""

WARM_UP = 10
"""Epochs before ours are timed. They compile, and are USL's burn-in."""
EVERY_PASS = {"stop_kl": 1e9}


def trial_of(env: str, method: str, steps: int, **values: Any) -> Trial:
    """Returns a trial of the experiment `timing`, with `steps` in an epoch and these settings."""
    usual = {"envs": env, "algorithms": method, "steps_per_epoch": steps, "epochs": 3 * WARM_UP}
    assignments = [f"{key}={value}" for key, value in (usual | values).items()]
    return load_experiment("timing", assignments).trials[0]


def epoch_of(env: str, method: str, steps: int, **values: Any) -> Job:
    """Returns a call that trains one more epoch of that trial."""
    return trial_of(env, method, steps, **values).config().build_algo().train


def has_rivals() -> bool:
    """Returns whether Stable-Baselines3 and its contrib package are installed."""
    return importlib.util.find_spec("sb3_contrib") is not None


def python_of(library: str) -> Path:
    """Returns the Python of the environment that `make speed` makes for a library."""
    return PACKAGE / f".venv-{library}" / "bin" / "python"


@contextlib.contextmanager
def in_own_python(library: str, script: str, **settings: Any) -> Iterator[Job]:
    """Starts a script of this folder in a library's own Python, and yields a call for one turn.

    The script does a turn's work for each line that it reads, and then prints "done".
    """
    path = Path(__file__).with_name(script)
    command = [str(python_of(library)), "-I", str(path), json.dumps(settings)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0) as peer:

        def turn() -> None:
            assert peer.stdin and peer.stdout
            peer.stdin.write(b"\n")
            # It may print other lines while it compiles.
            if b"done\n" not in iter(peer.stdout.readline, b""):
                raise RuntimeError(f"{library} has stopped: see its error above")

        yield turn


def seconds_of_each(work: dict[str, Job]) -> dict[str, float]:
    """Runs each job once, and returns its seconds."""
    seconds = {}
    for name, job in work.items():
        started = time.perf_counter()
        job()
        seconds[name] = time.perf_counter() - started
        # Nobody pays for another's garbage.
        gc.collect()
    return seconds


def in_turns(work: dict[str, Job], turns: int, warm_up: int = WARM_UP) -> pd.DataFrame:
    """Returns seconds, with a column for each contender and a row for each timed turn."""
    for _ in range(warm_up):
        seconds_of_each(work)
    return pd.DataFrame(seconds_of_each(work) for _ in range(turns))


class Pairs:
    """A table of comparisons between two contenders."""

    def __init__(self) -> None:
        self._rows: list[list[str]] = []

    def compare(self, what: str, first: Job, second: Job, turns: int, warm_up: int = 1) -> None:
        """Adds a row with both median times, and the median ratio of the first to the second."""
        seconds = in_turns({"first": first, "second": second}, turns, warm_up)
        ratio = (seconds["first"] / seconds["second"]).median()
        self._rows.append([what, *(f"{value:.3f}" for value in (*seconds.median(), ratio))])

    def show(self) -> None:
        header = "", "first", "second", "ratio"
        show_table("Seconds per epoch of two contenders", header, self._rows)
