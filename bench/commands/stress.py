"""`barrierbench stress`: a folder's trained policies under each kind of error, at rising sizes."""

import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...algos.rllib.evaluation import play_episodes
from ...algos.seeding import stream
from ...analysis.aid import percent
from ...analysis.writing import write_csv
from ...envs.approval import SafetyWarning
from ...envs.batches import names_system
from ...envs.inputs import InputError
from ...envs.registry import uncertainty_of
from ...envs.uncertain_env import UncertainVectorEnv
from ...envs.uncertainty import PARTS, Uncertainty
from ..policy import Trained, load_trained
from ..records.study import STRESS, Study, locked, replacing
from ..terminal import say, show_table
from .report import report

_SIZES = (0.0, 0.5, 1.0, 2.0, 4.0)
_MORE_DELAY = 3


def stress(folder: Path, episodes: int, storage: str | None, tracking_uri: str | None) -> None:
    study, rows = Study.load(folder), []
    with locked(folder), warnings.catch_warnings():
        # Losing the guarantee is the point here.
        warnings.simplefilter("ignore", SafetyWarning)
        for trial in study.trials:
            try:
                if not names_system(trial.cell.system):
                    raise InputError("it is not a System")
                rows += _play(
                    load_trained(folder, *trial.cell.labels, trial.seed, storage), episodes
                )
                say(f"Played {trial.name}.")
            except InputError as error:
                say(f"Left out {trial.name}: {error}")
        if not rows:
            raise InputError(f"{folder} has no policy that can be put under stress")
        with replacing(folder / STRESS) as draft:
            write_csv(frame := pd.DataFrame(rows), draft, float_format="%.6g")
    report(folder, tracking_uri)
    at_once = frame[frame.kind == "all"].groupby(["env", "algorithm", "size"], sort=False)
    table = at_once.unsafe_rate.mean().unstack(sort=False).map(percent)
    header = "Environment", "Algorithm", *(f"{size:g} × bounds" for size in table)
    show_table("Unsafe episodes under all errors at once", header, table.reset_index().to_numpy())


def _play(trained: Trained, episodes: int) -> list[dict[str, Any]]:
    trial, runner, system = trained.trial, trained.runner, trained.runner.env.system
    assert system
    declared = system.error_bounds
    bounds = declared or uncertainty_of(system, "standard", trial.cell.parameters)
    assert bounds
    is_robust = runner.override and runner.override.system is not system
    about = {"env": trial.cell.env, "algorithm": trial.cell.algorithm, "seed": trial.seed}
    about["epochs"] = trained.epochs
    about["guard"] = "robust" if is_robust else "plain" if runner.override else "baseline"
    rows = []
    for kind, size, errors in _errors(bounds, declared.delay if declared else 0):
        held = np.arange(episodes) % 2 == 1
        env = UncertainVectorEnv(system, episodes, None, "Disabled", actual=errors, held=held)
        played = play_episodes(
            runner, episodes, stream(trial.seed, "stress"), sample=False, env=env
        )
        rows.append(about | {"kind": kind, "size": size} | played.summary())
    return rows


def _errors(bounds: Uncertainty, known_delay: int) -> Iterator[tuple[str, float, Uncertainty]]:
    """A delay that the policy was trained with is part of its model, so it stays unless varied."""
    sizes = [size for size in _SIZES if size * max(bounds.parameters.values(), default=0) < 1]
    for kind in PARTS[:3]:
        if bounds.scaled(1, [kind]) != bounds.scaled(1, []):
            for size in sizes:
                yield (
                    kind,
                    size,
                    dataclasses.replace(bounds.scaled(size, [kind]), delay=known_delay),
                )
    for delay in range(known_delay, known_delay + _MORE_DELAY + 1):
        yield "delay", delay, dataclasses.replace(bounds.scaled(0), delay=delay)
    for size in sizes:
        yield (
            "all",
            size,
            dataclasses.replace(bounds.scaled(size), delay=bounds.delay if size else known_delay),
        )
