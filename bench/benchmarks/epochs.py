"""Seconds per epoch. Contenders take turns, since a machine's speed drifts."""

import gc
import importlib.util
import time
from collections.abc import Callable
from typing import Any

import pandas as pd

from ...algos.registry import METHOD_NAMES
from ...algos.settings import PPOSettings, Settings
from ...experiments.expansion import load_experiment
from ...experiments.trials import Trial
from ..terminal import say, show_table

Work = dict[str, Callable[[], object]]
"""For each contender, a call that runs one epoch."""

ENVS = ("fixed-wing", "car")
_WARM_UP = 10
"""Epochs before ours are timed. They compile, and are USL's burn-in."""
_SB3, _STOCK, _TENFOLD = "sb3-contrib TRPO", "RLlib's stock runner", "trpo, ten times the steps"
_SLOW_EVERY = 5


def trial_of(env: str, method: str, steps: int, **values: Any) -> Trial:
    values = {
        "envs": env,
        "algorithms": method,
        "steps_per_epoch": steps,
        "epochs": 3 * _WARM_UP,
    } | values
    return load_experiment("timing", [f"{key}={value}" for key, value in values.items()]).trials[0]


def _epoch(env: str, method: str, steps: int, **values: Any) -> Callable[[], object]:
    return trial_of(env, method, steps, **values).config().build_algo().train


def _seconds_of_each(work: Work) -> dict[str, float]:
    seconds = {}
    for name, epoch in work.items():
        started = time.perf_counter()
        epoch()
        seconds[name] = time.perf_counter() - started
        # Nobody pays for another's garbage.
        gc.collect()
    return seconds


def _has_rivals() -> bool:
    return importlib.util.find_spec("sb3_contrib") is not None


def _slow_contenders(env: str, steps: int) -> Work:
    work = {_TENFOLD: _epoch(env, "trpo", 10 * steps)}
    if not _has_rivals():
        say("Leaving out the other libraries: they need the `speed` extra, sb3-contrib.")
        return work
    from .rivals import sb3_trpo, stock_runner

    settings = Settings(steps_per_epoch=steps)
    return work | {_SB3: sb3_trpo(env, settings), _STOCK: stock_runner(env, settings)}


def _time_methods(env: str, rounds: int, steps: int) -> pd.DataFrame:
    """Median seconds, and median ratios to the `trpo` of the same round."""
    ours = {name: _epoch(env, name, steps) for name in METHOD_NAMES if "ppo" not in name}
    everyone = ours | _slow_contenders(env, steps)
    gc.freeze()
    for work in [ours] * (_WARM_UP - 1) + [everyone]:
        _seconds_of_each(work)
    turns = (ours if turn % _SLOW_EVERY else everyone for turn in range(rounds))
    seconds = pd.DataFrame(map(_seconds_of_each, turns))
    ratios = seconds.div(seconds["trpo"], axis="index")
    return pd.DataFrame({env: seconds.median(), "× trpo": ratios.median()})


def show_methods(rounds: int, steps: int) -> None:
    table = pd.concat([_time_methods(env, rounds, steps) for env in ENVS], axis="columns")
    title = f"Seconds per epoch of {steps:,} steps, medians of {rounds} rounds"
    show_table(title, ["", *table], table.map("{:.3f}".format).itertuples())
    say(
        f"The tenfold epoch and other libraries join one round in {_SLOW_EVERY}. "
        "The stock runner only samples. USL is past its burn-in."
    )


def show_pairs(rounds: int, steps: int, has_examples: bool) -> None:
    rows = []

    def compare(what: str, first: Any, second: Any, turns: int, warm_up: int = _WARM_UP) -> None:
        work = {"first": first, "second": second}
        seconds = pd.DataFrame(_seconds_of_each(work) for _ in range(warm_up + turns))[warm_up:]
        values = *seconds.median(), (seconds["first"] / seconds["second"]).median()
        rows.append([what, *(f"{value:.3f}" for value in values)])

    turns = max(1, rounds // 2)
    if has_examples:
        boat, car = (_epoch(env, "bf-line", steps) for env in ("boat_compiled:Boat", "car"))
        compare("bf-line: the compiled boat, and the car", boat, car, turns)
    for env, method in ((env, method) for env in ENVS for method in ("bf-line", "bf-lag")):
        pair = (_epoch(env, method, steps, uncertainty="standard", robust=r) for r in (True, False))
        compare(
            f"{method} on the uncertain {env}: robust, and plain", next(pair), next(pair), turns
        )
    if _has_rivals():
        from .rivals import sb3_ppo

        # No stop at the KL, so that both take every pass.
        theirs, ours = (
            sb3_ppo("car", PPOSettings(steps_per_epoch=steps)),
            _epoch("car", "ppo", steps, stop_kl=1e9),
        )
        ours()
        compare("PPO on the car: Stable-Baselines3, and ours", theirs, ours, max(1, turns // 4), 0)
    show_table("Seconds per epoch of two contenders", ("", "first", "second", "ratio"), rows)
