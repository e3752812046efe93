"""The wait from `run` to the end of the first epoch."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from barrierbench.bench.records.checkpoints import Checkpoints
from barrierbench.bench.records.study import Study
from barrierbench.bench.terminal import show_table

_TWO_TRIALS = ("envs=car", "algorithms=[trpo,bf-line]", "seeds=0", "epochs=1", "final_episodes=0")


def run_command(out: str, *assignments: str) -> list[str]:
    """Returns the command `barrierbench run paper`, for a process of its own."""
    code = "from barrierbench.bench.cli import main; main()"
    flags = (f"--set={assignment}" for assignment in assignments)
    return [sys.executable, "-c", code, "run", "paper", f"--out={out}", *flags]


def _wait(cache: str) -> float:
    """Returns the seconds until both trials have had their first epoch, with this kernel cache."""
    with tempfile.TemporaryDirectory() as out:
        variables = os.environ | {"NUMBA_CACHE_DIR": cache, "RAY_ADDRESS": "local"}
        variables.pop("MLFLOW_TRACKING_URI", None)
        started = time.time()
        subprocess.run(
            run_command(out, *_TWO_TRIALS), env=variables, stdout=subprocess.DEVNULL, check=True
        )
        study = Study.load(Path(out))
        saved = (Checkpoints(study.checkpoints, trial).load() for trial in study.trials)
        ends = [json.loads(one["history"])[0]["timestamp"] / 1000 for one in saved if one]
    return max(ends) - started


def show_startup() -> None:
    with tempfile.TemporaryDirectory() as cache:
        row = [f"{_wait(cache):.1f}" for _ in range(2)]
    title = "Seconds from `run` to the first epoch of trpo and bf-line on the car"
    show_table(title, ("no kernel cached", "all cached"), [row])
