"""`barrierbench speed`: seconds per epoch, override latency and memory, in one run."""

import gc
import importlib.util
import sys
import tempfile
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import psutil
import ray

from ...algos.overrides import make_override
from ...algos.overrides.registry import OVERRIDES
from ...algos.registry import METHOD_NAMES
from ...algos.rllib.algorithm import silence_rllib
from ...algos.settings import Settings
from ...envs.registry import make_system
from ...experiments.expansion import load_experiment
from ...experiments.trials import Trial
from ..cluster.connection import connected
from ..cluster.training import Training, use_one_thread
from ..records.provenance import cpu_name
from ..terminal import say, show_table

Work = dict[str, Callable[[], object]]
"""For each contender, a call that runs one epoch."""

_ENVS = ("fixed-wing", "car")
_WARM_UP = 10
"""Epochs before ours are timed. They compile, and are USL's burn-in."""
_SB3, _STOCK, _TENFOLD = "sb3-contrib TRPO", "RLlib's stock runner", "trpo, ten times the steps"
_SLOW_EVERY = 5
_BATCH, _CALLS = 30, 3000


def benchmark(rounds: int, steps: int, memory_epochs: int) -> None:
    use_one_thread()
    silence_rllib()
    say(f"One thread of {cpu_name()}. Keep the machine idle; this takes about ten minutes.")
    with connected(cpus=1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _show_epochs(rounds, steps)
        _show_latency()
        _show_memory(steps, memory_epochs)


def _trial(env: str, method: str, steps: int, epochs: int = 3 * _WARM_UP) -> Trial:
    values = {"envs": env, "algorithms": method, "steps_per_epoch": steps, "epochs": epochs}
    return load_experiment("timing", [f"{key}={value}" for key, value in values.items()]).trials[0]


def _seconds_of_each(work: Work) -> dict[str, float]:
    seconds = {}
    for name, epoch in work.items():
        started = time.perf_counter()
        epoch()
        seconds[name] = time.perf_counter() - started
        # Nobody pays for another's garbage.
        gc.collect()
    return seconds


def _slow_contenders(env: str, steps: int) -> Work:
    work = {_TENFOLD: _trial(env, "trpo", 10 * steps).config().build_algo().train}
    if importlib.util.find_spec("sb3_contrib") is None:
        say("Leaving out the other libraries: they need the `speed` extra, sb3-contrib.")
        return work
    from .rivals import sb3_trpo, stock_runner

    settings = Settings(steps_per_epoch=steps)
    return work | {_SB3: sb3_trpo(env, settings), _STOCK: stock_runner(env, settings)}


def _time_epochs(env: str, rounds: int, steps: int) -> pd.DataFrame:
    """Median seconds, and median ratios to the `trpo` of the same round.

    A machine's speed drifts, and a ratio within a round drifts much less.
    """
    ours = {name: _trial(env, name, steps).config().build_algo().train for name in METHOD_NAMES}
    everyone = ours | _slow_contenders(env, steps)
    gc.freeze()
    for work in [ours] * (_WARM_UP - 1) + [everyone]:
        _seconds_of_each(work)
    turns = (ours if turn % _SLOW_EVERY else everyone for turn in range(rounds))
    seconds = pd.DataFrame(map(_seconds_of_each, turns))
    ratios = seconds.div(seconds["trpo"], axis="index")
    return pd.DataFrame({env: seconds.median(), "× trpo": ratios.median()})


def _show_epochs(rounds: int, steps: int) -> None:
    table = pd.concat([_time_epochs(env, rounds, steps) for env in _ENVS], axis="columns")
    title = f"Seconds per epoch of {steps:,} steps, medians of {rounds} rounds"
    show_table(title, ["", *table], table.map("{:.3f}".format).itertuples())
    say(
        f"The tenfold epoch and other libraries join one round in {_SLOW_EVERY}. "
        "The stock runner only samples. USL is past its burn-in."
    )


def _show_latency() -> None:
    rows, rng = [], np.random.default_rng(0)
    for env in _ENVS:
        system = make_system(env)
        states = system.sample(rng, 100 * _CALLS)
        nominal = system.to_controls(rng.uniform(-1, 1, (len(states), len(system.control_low))))
        overridden = (system.barrier(states) >= 0) & (system.constraint(states, nominal) < 0)
        states, nominal = states[overridden], nominal[overridden]
        for name in OVERRIDES:
            override, row = make_override(name, system), [env, name]
            override(states[:1], nominal[:1])
            for size in (1, _BATCH):
                times = []
                for start in rng.integers(len(states) - size, size=_CALLS):
                    arguments = states[start : start + size], nominal[start : start + size]
                    started = time.perf_counter()
                    override(*arguments)
                    times.append(time.perf_counter() - started)
                row += [f"{1e6 * value:.0f}" for value in np.percentile(times, (50, 99))]
            rows.append(row)
    header = ("env", "override", "one: median", "99th", f"{_BATCH} states: median", "99th")
    show_table("Microseconds per call, where every nominal control is unsafe", header, rows)


def _memory(trial: Trial) -> list[float]:
    """Megabytes after a tenth of the epochs, at the end, and at the peak."""
    with tempfile.TemporaryDirectory() as scratch:
        training, resident = Training(trial, scratch), []
        while not training.finished:
            training.advance(0)
            resident.append(psutil.Process().memory_info().rss)
    peak = _peak_bytes()
    return [
        size / 1e6
        for size in (resident[len(resident) // 10 - 1], resident[-1], max(peak, *resident))
    ]


def _peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _show_memory(steps: int, epochs: int) -> None:
    # In a new worker, as a trial would be. BF Lag holds the most.
    sizes = ray.get(ray.remote(_memory).remote(_trial("car", "bf-lag", steps, epochs)))
    header = f"epoch {epochs // 10}", f"epoch {epochs}", "peak"
    title = "Resident megabytes of a trial's process, bf-lag on the car"
    show_table(title, header, [[f"{size:.0f}" for size in sizes]])
