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
"""The errors to try, as multiples of their bounds."""
_MORE_DELAY = 3
"""The most steps of delay to try, beyond those that the policy was trained with."""


def play_under_stress(trained: Trained, episodes: int) -> list[dict[str, Any]]:
    """Returns the rows of stress.csv for one policy, each from so many `episodes`."""
    trial = trained.trial
    runner = trained.runner
    system = runner.env.system
    assert system
    declared = system.error_bounds
    bounds = declared or uncertainty_of(system, "standard", trial.cell.parameters)
    assert bounds
    guard = "baseline"
    if runner.override:
        guard = "robust" if runner.override.is_robust else "plain"
    labels = {"env": trial.cell.env, "algorithm": trial.cell.algorithm, "seed": trial.seed}
    about = labels | {"epochs": trained.epochs, "guard": guard}
    known_delay = declared.delay if declared else 0
    rows = []
    for kind, size, errors in _errors(bounds, known_delay):
        # Every other episode holds its errors, and the rest draw new ones at each step.
        held = np.arange(episodes) % 2 == 1
        env = UncertainVectorEnv(system, episodes, None, "Disabled", actual=errors, held=held)
        rng = stream(trial.seed, "stress")
        played = play_episodes(runner, episodes, rng, sample=False, env=env)
        rows.append(about | {"kind": kind, "size": size} | played.summary())
    return rows


def _errors(bounds: Uncertainty, known_delay: int) -> Iterator[tuple[str, float, Uncertainty]]:
    """Yields each kind of error at each size. A delay that the policy was trained with stays."""
    # A parameter that is wrong by all of its value could become zero, or change its sign.
    largest_share = max(bounds.parameters.values(), default=0)
    sizes = [size for size in _SIZES if size * largest_share < 1]
    for kind in PARTS[:3]:
        has_this_kind = bounds.scaled(1, [kind]) != bounds.scaled(1, [])
        if has_this_kind:
            for size in sizes:
                errors = bounds.scaled(size, [kind])
                yield kind, size, dataclasses.replace(errors, delay=known_delay)
    for delay in range(known_delay, known_delay + _MORE_DELAY + 1):
        yield "delay", delay, dataclasses.replace(bounds.scaled(0), delay=delay)
    for size in sizes:
        delay = bounds.delay if size else known_delay
        yield "all", size, dataclasses.replace(bounds.scaled(size), delay=delay)
