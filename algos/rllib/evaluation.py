"""Whole episodes of a policy that does not learn, for `evaluate()` and `play`."""

from typing import NamedTuple

import numpy as np

from ...common.inputs import InputError
from ...envs.adapters.batch import Batch
from ...envs.system import ROUNDING, Array
from ..seeding import globals_for, stream
from .runner import ColumnarRunner


class Episodes(NamedTuple):
    """Totals, with an entry for each episode."""

    rewards: Array
    costs: Array
    lengths: Array
    violations: Array
    overrides: Array
    outside: Array
    """Steps without the override's guarantee. With it switched off, those outside its safe set."""
    changes: Array
    """How far the applied control moved from step to step, as a share of its range."""

    def summary(self) -> dict[str, float]:
        steps = self.lengths.sum()
        return {
            "reward": self.rewards.mean(),
            "unsafe_rate": np.mean(self.violations > 0),
            "override_rate": self.overrides.sum() / steps,
            "chatter": self.changes.sum() / max(1, steps - len(self.lengths)),
        }


class Trajectory(NamedTuple):
    """The first episode of a `System`: its worlds, and whether each step was overridden."""

    worlds: list[Array]
    overridden: list[bool]


def play_episodes(
    runner: ColumnarRunner,
    count: int,
    rng: np.random.Generator,
    *,
    sample: bool,
    connected: bool = True,
    trajectory: Trajectory | None = None,
    env: Batch | None = None,
) -> Episodes:
    """Plays `count` episodes side by side, with sampled actions or else the policy's mean ones.

    Unless it is `connected`, the policy acts without its connectors, and so without its override.
    The first episode is recorded in `trajectory`, if one is given.
    """
    seeds = rng.integers(2**31, size=count).tolist()
    with globals_for(seeds[0], "playing"):
        env = env or runner.fresh_episodes(count)
        if runner.override:
            env.require_approval()
        return _play(runner, env, seeds, rng, sample, connected, trajectory)


def _play(
    runner: ColumnarRunner,
    env: Batch,
    seeds: list[int],
    rng: np.random.Generator,
    sample: bool,
    connected: bool,
    trajectory: Trajectory | None,
) -> Episodes:
    count = len(seeds)
    before = None
    policy, override = runner.module.policy, runner.override
    observations, _ = env.reset(seed=seeds)
    if override:
        override.start_over()
    totals = np.zeros((len(Episodes._fields), count))
    running = np.ones(count, bool)
    outside = np.zeros(count, bool)
    if trajectory:
        trajectory.worlds.append(env.worlds[0].copy())
    while running.any():
        inputs = runner.module.inputs(observations)
        states = env.states()
        nominal = policy.act(policy.predict(inputs), sample * policy.noise(rng, count))
        actions = runner.connect(inputs, states, nominal)[1] if connected else nominal
        changed = (actions.clip(-1, 1) != nominal.clip(-1, 1)).any(axis=1)
        observations, rewards, terminated, truncated, info = env.step(actions)
        if override and connected:
            runner.check_plant(info)
            outside = ~runner.guaranteed()
        elif override:
            outside = ~(override.system.barrier(override.known(states)) >= -ROUNDING)
        if not (np.isfinite(observations).all(axis=1) | terminated | truncated | ~running).all():
            raise InputError("the environment gave an observation that is not finite")
        if trajectory and running[0]:
            trajectory.worlds.append(env.worlds[0].copy())
            trajectory.overridden.append(changed[0])
        applied = actions.clip(-1, 1)
        previous = applied if before is None else before
        before = applied
        of_step = Episodes(
            rewards=info.get("task_reward", rewards),
            costs=info["cost"],
            lengths=running,
            violations=info.get("violated", info["cost"] > 0),
            overrides=changed,
            outside=outside,
            changes=np.abs(applied - previous).mean(axis=1) / 2,
        )
        totals += running * np.array(of_step)
        running &= ~(terminated | truncated)
        if env.any_ended:
            observations, _ = env.reset_ended()
    env.close()
    return Episodes(*totals)


def with_and_without_override(runner: ColumnarRunner, seed: int) -> dict[str, float]:
    """The mean policy on the same fresh episodes twice. The runner must not be that of training."""
    count = runner.override.settings.final_episodes if runner.override else 0
    metrics: dict[str, float] = {}
    for prefix, connected in (("aided", True), ("unaided", False)) if count else ():
        played = play_episodes(
            runner, count, stream(seed, "evaluation"), sample=False, connected=connected
        )
        metrics |= {f"{prefix}_{name}": value for name, value in played.summary().items()}
    return metrics


def usual_keys(rewards: Array, costs: Array, lengths: Array) -> dict[str, float]:
    """Episodes' totals as RLlib reports them. NaN where there are none."""
    totals = {"return": rewards, "cost": costs, "len": lengths}
    return {
        f"episode_{name}_{reduce.__name__}": float(reduce(values)) if len(values) else np.nan
        for name, values in totals.items()
        for reduce in (np.mean, np.min, np.max)
    }
