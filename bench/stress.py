"""A trained policy under each kind of error, at rising sizes."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..algos.rllib.evaluation import play_episodes
from ..algos.seeding import stream
from ..envs.adapters.uncertain_env import UncertainVectorEnv
from ..envs.registry import uncertainty_of
from ..envs.uncertainty import PARTS, Uncertainty
from .policy import Trained

_SIZES = (0.0, 0.5, 1.0, 2.0, 4.0)
_MORE_DELAY = 3


def play_under_stress(trained: Trained, episodes: int) -> list[dict[str, Any]]:
    trial, runner, system = trained.trial, trained.runner, trained.runner.env.system
    assert system
    declared = system.error_bounds
    bounds = declared or uncertainty_of(system, "standard", trial.cell.parameters)
    assert bounds
    is_robust = runner.override and runner.override.is_robust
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
    """Each kind of error at each size. A delay that the policy was trained with stays."""
    sizes = [size for size in _SIZES if size * max(bounds.parameters.values(), default=0) < 1]
    for kind in PARTS[:3]:
        if bounds.scaled(1, [kind]) != bounds.scaled(1, []):
            for size in sizes:
                errors = bounds.scaled(size, [kind])
                yield kind, size, dataclasses.replace(errors, delay=known_delay)
    for delay in range(known_delay, known_delay + _MORE_DELAY + 1):
        yield "delay", delay, dataclasses.replace(bounds.scaled(0), delay=delay)
    for size in sizes:
        delay = bounds.delay if size else known_delay
        yield "all", size, dataclasses.replace(bounds.scaled(size), delay=delay)
