"""`barrierbench play`: a trained policy on fresh episodes."""

from pathlib import Path
from typing import Any

import numpy as np

from ...algos.seeding import stream
from ...analysis.replay import Episode, save_gif, save_plot
from ...analysis.writing import number
from ...envs.batches import make_batch, names_system
from ...envs.inputs import InputError
from ...envs.system import Array
from ..policy import Policy
from ..terminal import say, show_table


def play(
    policy: Policy, episodes: int, override: bool, sample: bool, gif: Path | None, plot: Path | None
) -> None:
    trial = policy._trial
    for path, suffixes in ((gif, (".gif",)), (plot, (".png", ".pdf", ".svg"))):
        if path and not names_system(trial.cell.system):
            raise InputError(f"{trial.cell.system} is not a System, so it cannot be drawn")
        if path and path.suffix.lower() not in suffixes:
            raise InputError(f"{path} must end in {' or '.join(suffixes)}")

    env: Any = make_batch(trial.cell.system, episodes, trial.cell.parameters)
    totals, worlds, acted = _evaluate(policy, env, override, sample, record=bool(gif or plot))
    rewards, violations, overrides, lengths = totals
    mode = ("sampled" if sample else "mean") + " actions" + ("" if override else ", no override")
    title = f"{trial.name} after {policy._epochs} epochs, {mode}"
    summary = {
        "Episodes": episodes,
        "Reward": f"{number(rewards.mean())} ± {number(rewards.std())}",
        "Length": number(lengths.mean()),
        "Violations": int(violations.sum()),
        "Unsafe episodes": np.count_nonzero(violations),
        "Override rate": f"{overrides.sum() / lengths.sum():.1%}",
    }
    show_table(title, list(summary), [list(summary.values())])
    for path, save in ((gif, save_gif), (plot, save_plot)):
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            save(Episode(title, env.system, worlds, acted), path)
            say(f"Saved {path}")


def _evaluate(
    policy: Policy, env: Any, override: bool, sample: bool, record: bool
) -> tuple[Array, Array, Array]:
    """Each episode's reward, violations, overrides and length, and the course of the first."""
    runner, rng = policy._runner, stream(policy._trial.seed, "evaluation")
    observations, _ = env.reset(seed=rng.integers(2**31, size=env.num_envs).tolist())
    totals, running = np.zeros((4, env.num_envs)), np.ones(env.num_envs, bool)
    worlds, acted = [env.worlds[0].copy()] if record else [], []
    while running.any():
        means = runner.module.policy.predict(observations)
        nominal = means + sample * runner.module.policy.std() * rng.standard_normal(means.shape)
        actions = runner.applied(observations, env.states(), nominal) if override else nominal
        changed = (actions.clip(-1, 1) != nominal.clip(-1, 1)).any(axis=1)
        observations, rewards, terminated, truncated, info = env.step(actions)
        if record and running[0]:
            worlds.append(env.worlds[0].copy())
            acted.append(changed[0])
        totals += running * np.array([rewards, info["cost"] > 0, changed, running])
        running &= ~(terminated | truncated)
        if env.any_ended:
            observations, _ = env.reset_ended()
    return totals, np.array(worlds), np.array(acted)
