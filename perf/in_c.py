"""Microseconds for one call of an exported override, beside the same call from Python."""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from barrierbench.algos.overrides import Override, make_override
from barrierbench.bench.export.c import to_c
from barrierbench.bench.terminal import say, show_table
from barrierbench.envs.registry import make_system
from barrierbench.envs.system import Array

from .epochs import ENVS
from .latency import unsafe_calls

_CALLS = 4000
_ROUNDS = 5


def show_c() -> None:
    if not shutil.which("cc"):
        say("Leaving out the exported C: it needs a compiler named cc.")
        return
    header = "env", "Python", "C", "ratio", "slowest state", "slowest call", "most evaluations"
    rows = ([env, *_compare(env)] for env in (*ENVS, "double-integrator"))
    show_table("Microseconds for bf-line on one state, with cc -O2", header, rows)
    say("The slowest state's time is the least of its calls, which leaves out interruptions.")


def _compare(env: str) -> list[str]:
    """Returns the figures of one row of the table."""
    system = make_system(env)
    override = make_override("bf-line", system)
    states, nominal = (rows[:_CALLS] for rows in unsafe_calls(system))
    files = to_c(override, None, {}, "bb")
    given = np.hstack([states, nominal]).tobytes()
    in_python = []
    in_c = []
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        sources = ["controller.c", str(Path(__file__).with_name("timed_calls.c"))]
        subprocess.run(["cc", "-O2", "-I.", *sources, "-lm", "-o", "timed"], cwd=folder, check=True)
        for _ in range(_ROUNDS):
            in_python.append(_python_median(override, states, nominal))
            done = subprocess.run([f"{folder}/timed"], input=given, capture_output=True, check=True)
            # The program calls each state three times, and writes the nanoseconds.
            in_c.append(np.frombuffer(done.stdout).reshape(-1, 3) / 1000)
    # Only a state's first call counts for the median, since the processor learns its branches.
    medians = np.median(np.array(in_c)[..., 0], axis=1)
    times = np.hstack(in_c)
    ratio = np.median(medians / in_python)
    slowest_state = times.min(axis=1).max()
    figures = np.median(in_python), np.median(medians), ratio, slowest_state, times.max()
    (most_evaluations,) = re.findall(r"#define BB_MOST_EVALUATIONS (\d+)", files["controller.h"])
    return [f"{figure:.2f}" for figure in figures] + [most_evaluations]


def _python_median(override: Override, states: Array, nominal: Array) -> float:
    times = []
    for arguments in zip(states[:, None], nominal[:, None], strict=True):
        started = time.perf_counter()
        override(*arguments)
        times.append(time.perf_counter() - started)
    return 1e6 * float(np.median(times))
