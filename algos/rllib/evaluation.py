"""Whole episodes of a policy that does not learn, for `evaluate()`, `play` and `stress`."""

from typing import NamedTuple

import numpy as np
from ray.rllib.utils.metrics import NUM_ENV_STEPS_SAMPLED, NUM_EPISODES

from ...common.inputs import InputError
from ...envs.adapters.batch import Batch
from ...envs.system import ROUNDING, Array
from ..seeding import globals_for, stream
from .runner import ColumnarRunner
from .totals import EpisodeTotals, step_terms


class Episodes(NamedTuple):
    """The totals of some episodes, as arrays with an entry for each."""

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
        """Returns the means that tables show."""
        steps = self.lengths.sum()
        # An episode's first step has none before it to differ from.
        later_steps = steps - len(self.lengths)
        return {
            "reward": self.rewards.mean(),
            "unsafe_rate": np.mean(self.violations > 0),
            "override_rate": self.overrides.sum() / steps,
            "chatter": self.changes.sum() / max(1, later_steps),
        }


_TERMS = "reward", "cost", "length", "violations", "overrides", "outside", "changes"
"""The term of a step that each field of `Episodes` adds up."""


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
    """Plays episodes side by side, and returns their totals.

    Args:
        runner: It has the policy and the override.
        count: The number of episodes.
        rng: For the episodes' seeds and the policy's noise.
        sample: Whether to sample actions, and not take the policy's mean ones.
        connected: If false, the policy acts without its connectors, and so without its override.
        trajectory: If given, the first episode is recorded in it.
        env: A batch of `count` environments, in place of new ones like the runner's.
    """
    seeds = rng.integers(2**31, size=count).tolist()
    with globals_for(seeds[0], "playing"):
        env = env or runner.fresh_episodes(count)
        if runner.override:
            env.require_approval()
        episodes = _play(runner, env, seeds, rng, sample, connected, trajectory)
        env.close()
    return episodes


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
    policy = runner.module.policy
    observations, _ = env.reset(seed=seeds)
    if runner.override:
        runner.override.start_over()
    if trajectory:
        trajectory.worlds.append(env.worlds[0].copy())

    # An environment whose episode has ended steps on with the others, and is no longer counted.
    running = np.ones(count, bool)
    under_way = EpisodeTotals(count)
    finished = {name: np.zeros(count) for name in _TERMS}
    previous = None
    while running.any():
        inputs = runner.module.inputs(observations)
        states = env.states()
        outputs = policy.predict(inputs)
        noise = policy.noise(rng, count)
        nominal = policy.act(outputs, noise if sample else 0.0)
        actions = nominal
        if connected:
            _, actions = runner.connect(inputs, states, nominal)

        observations, rewards, terminated, truncated, info = env.step(actions)
        ended = terminated | truncated
        if connected:
            runner.check_plant(info)
        if not np.isfinite(observations[running & ~ended]).all():
            raise InputError("the environment gave an observation that is not finite")

        applied = actions.clip(-1, 1)
        if previous is None:
            previous = applied
        terms = step_terms(rewards, info)
        terms["overrides"] = (applied != nominal.clip(-1, 1)).any(axis=1)
        terms["outside"] = _is_outside(runner, states, connected)
        # An action's range is 2 wide.
        terms["changes"] = np.abs(applied - previous).mean(axis=1) / 2
        totals = under_way.add(terms, ended)
        previous = applied

        if trajectory and running[0]:
            trajectory.worlds.append(env.worlds[0].copy())
            trajectory.overridden.append(terms["overrides"][0])
        if env.any_ended:
            just_ended = running & ended
            for name in _TERMS:
                finished[name][just_ended] = totals[name][just_ended]
            running &= ~ended
            observations, _ = env.reset_ended()
    return Episodes(*finished.values())


def _is_outside(runner: ColumnarRunner, states: Array, connected: bool) -> Array:
    """Returns, for the step that was just taken from each state, `Episodes.outside`."""
    override = runner.override
    if override is None:
        return np.zeros(len(states), bool)
    if connected:
        return ~runner.guaranteed()
    is_inside = override.system.barrier(override.model_states(states)) >= -ROUNDING
    return ~is_inside


def with_and_without_override(runner: ColumnarRunner, seed: int) -> dict[str, float]:
    """Plays the mean policy on the same fresh episodes twice, and returns both summaries.

    Args:
        runner: One for evaluation, since playing would disturb that of training.
        seed: The trial's.
    """
    if runner.override is None or runner.override.settings.final_episodes == 0:
        return {}
    count = runner.override.settings.final_episodes
    metrics: dict[str, float] = {}
    for prefix, connected in (("aided", True), ("unaided", False)):
        rng = stream(seed, "evaluation")
        played = play_episodes(runner, count, rng, sample=False, connected=connected)
        metrics |= {f"{prefix}_{name}": value for name, value in played.summary().items()}
    return metrics


def evaluation_results(runner: ColumnarRunner, rng: np.random.Generator) -> dict[str, float]:
    """Plays for the config's `evaluation_duration`, and returns results under RLlib's names.

    Args:
        runner: One that was made from the evaluation's config.
        rng: For the episodes' seeds and the policy's noise.
    """
    config = runner.config
    if config.evaluation_duration_unit == "episodes":
        episodes = play_episodes(runner, config.evaluation_duration, rng, sample=config.explore)
    else:
        # The duration is in steps, so whole episodes are played until there are enough.
        played = [play_episodes(runner, 1, rng, sample=config.explore)]
        while sum(episode.lengths.sum() for episode in played) < config.evaluation_duration:
            played.append(play_episodes(runner, 1, rng, sample=config.explore))
        episodes = Episodes(*np.concatenate(played, axis=1))

    steps = int(episodes.lengths.sum())
    results = usual_keys(episodes.rewards, episodes.costs, episodes.lengths)
    results[NUM_ENV_STEPS_SAMPLED] = steps
    results[NUM_EPISODES] = len(episodes.lengths)
    results["unsafe_episodes"] = int(np.count_nonzero(episodes.violations))
    results["override_rate"] = episodes.overrides.sum() / steps
    if runner.override:
        results["outside_rate"] = episodes.outside.sum() / steps
    return results


def usual_keys(rewards: Array, costs: Array, lengths: Array) -> dict[str, float]:
    """Returns the mean, least and greatest of some episodes' totals, under RLlib's names."""
    metrics = {}
    for name, totals in {"return": rewards, "cost": costs, "len": lengths}.items():
        # RLlib reports NaN until an episode has ended.
        values = totals if len(totals) else np.array([np.nan])
        metrics[f"episode_{name}_mean"] = float(values.mean())
        metrics[f"episode_{name}_min"] = float(values.min())
        metrics[f"episode_{name}_max"] = float(values.max())
    return metrics
