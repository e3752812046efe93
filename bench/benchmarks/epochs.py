"""Seconds per epoch. Contenders take turns, since a machine's speed drifts."""

import contextlib
import gc
import importlib.util
import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ...algos.registry import METHOD_NAMES
from ...algos.settings import PPOSettings, Settings
from ...experiments.expansion import load_experiment
from ...experiments.trials import Trial
from ..records.provenance import PACKAGE
from ..terminal import say, show_table

Work = dict[str, Callable[[], object]]
"""For each contender, a call that runs one epoch."""

ENVS = ("fixed-wing", "car")
_WARM_UP = 10
"""Epochs before ours are timed. They compile, and are USL's burn-in."""
_SB3, _STOCK, _TENFOLD = "sb3-contrib TRPO", "RLlib's stock runner", "trpo, ten times the steps"
_SLOW_EVERY, _TO_RUN = 5, 35
_EVERY_PASS = {"stop_kl": 1e9}
_PEER, _PEER_SEEDS, _PEER_STEPS = PACKAGE / ".venv-rejax" / "bin" / "python", 5, 30_720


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


def _idle(**arguments: int) -> str:
    return str({"name": f"{__package__}.tasks:barrierbench/Idle-v0"} | arguments)


def _repeated(epoch: Callable[[], object], times: int) -> Callable[[], object]:
    return lambda: [epoch() for _ in range(times)]


@contextlib.contextmanager
def _rejax(minibatch: int) -> Iterator[Callable[[], object]]:
    """An epoch of all its seeds, on one core, in a process of its own."""
    core = min(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    ours = PPOSettings(steps_per_epoch=_PEER_STEPS)
    settings = {"seeds": _PEER_SEEDS, "envs": ours.environments, "steps": _PEER_STEPS}
    given = json.dumps(settings | {"minibatch": minibatch, "passes": ours.passes, "core": core})
    command = [str(_PEER), "-P", str(Path(__file__).with_name("rejax_ppo.py")), given]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as peer:

        def epoch() -> None:
            assert peer.stdin and peer.stdout
            peer.stdin.write(b"\n")
            if not peer.stdout.readline():
                raise RuntimeError("rejax has stopped: see its error above")

        yield epoch


def _cheetahs() -> tuple[Callable[[], object], Callable[[], object]]:
    """Both with a policy that has learned to run past the limit, so that the override has work."""
    chosen = ["envs=half-cheetah-velocity", "algorithms=[bf-line,trpo]", "seeds=0"]
    behind, alone = (t.config().build_algo() for t in load_experiment("look-ahead", chosen).trials)
    for _ in range(_TO_RUN):
        alone.train()
    behind.learner_group.set_state(alone.learner_group.get_state())
    behind.env_runner.module.set_state(alone.env_runner.module.get_state())
    return behind.train, alone.train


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
        for env in ("boat_compiled:Boat", "quadrotor:Quadrotor", "pendulum:Pendulum"):
            pair = (_epoch(env, "bf-line", steps, uncertainty=own) for own in ("standard", "none"))
            compare(f"bf-line on {env}: derived robust, and exact", next(pair), next(pair), 3)
    for env, method in ((env, method) for env in ENVS for method in ("bf-line", "bf-lag")):
        pair = (_epoch(env, method, steps, uncertainty="standard", robust=r) for r in (True, False))
        compare(
            f"{method} on the uncertain {env}: robust, and plain", next(pair), next(pair), turns
        )
    if _has_rivals():
        from .rivals import sb3_ppo

        theirs, ours = (
            sb3_ppo("car", PPOSettings(steps_per_epoch=steps)),
            _epoch("car", "ppo", steps, **_EVERY_PASS),
        )
        ours()
        compare("PPO on the car: Stable-Baselines3, and ours", theirs, ours, max(1, turns // 4), 0)
    for method, values in (("trpo", {}), ("ppo", _EVERY_PASS)):
        pair = (_epoch(_idle(choices=n), method, steps, **values) for n in (3, 0))
        compare(
            f"{method}: three choices, and a continuous action", next(pair), next(pair), turns, 1
        )
    one, two = (
        _epoch(
            _idle(costs=n),
            "ppo-lag",
            steps,
            cost_limit=dict.fromkeys(("c0", "c1")[:n], 1),
            **_EVERY_PASS,
        )
        for n in (1, 2)
    )
    compare(
        "ppo-lag with one cost, and ppo",
        one,
        _epoch(_idle(), "ppo", steps, **_EVERY_PASS),
        turns,
        1,
    )
    compare("ppo-lag with two costs, and with one", two, one, turns, 1)
    if importlib.util.find_spec("mujoco"):
        compare("trpo on a running HalfCheetah: behind bf-line, and alone", *_cheetahs(), 2, 1)
    if _PEER.exists():
        for minibatch in (64, 1920):
            with _rejax(minibatch) as theirs:
                ours = _epoch(
                    f"{__package__}.tasks:Pendulum",
                    "ppo",
                    _PEER_STEPS,
                    minibatch=minibatch,
                    **_EVERY_PASS,
                )
                what = f"PPO, {_PEER_SEEDS} pendulums, minibatches of {minibatch}: rejax, and ours"
                compare(what, theirs, _repeated(ours, _PEER_SEEDS), max(1, turns // 2), 2)
    else:
        say(f"Leaving out rejax: `make speed` installs it into {_PEER.parents[1]}.")
    show_table("Seconds per epoch of two contenders", ("", "first", "second", "ratio"), rows)
