"""`barrierbench play`: a trained policy on fresh episodes."""

from pathlib import Path

import numpy as np

from ..algos.seeding import stream
from ..analysis.replay import Episode, save_gif, save_plot
from ..analysis.writing import number
from ..envs.batches import make_batch
from ..envs.gym_env import SystemVectorEnv
from ..envs.inputs import InputError
from .policy import Policy
from .terminal import say, show_table


def play(
    policy: Policy, episodes: int, override: bool, sample: bool, gif: Path | None, plot: Path | None
) -> None:
    trial, runner = policy._trial, policy._runner
    env = make_batch(trial.cell.system, episodes, trial.cell.parameters)
    system = env.system if isinstance(env, SystemVectorEnv) else None
    for path, suffixes in ((gif, (".gif",)), (plot, (".png", ".pdf", ".svg"))):
        if path and system is None:
            raise InputError(f"{trial.cell.system} is not a System, so it cannot be drawn")
        if path and path.suffix.lower() not in suffixes:
            raise InputError(f"{path} must end in {' or '.join(suffixes)}")

    rng = stream(trial.seed, "evaluation")
    observations, _ = env.reset(seed=rng.integers(2**31, size=episodes).tolist())
    rewards, violations, lengths, overrides = np.zeros((4, episodes))
    running, worlds, acted = np.ones(episodes, bool), [], []
    while running.any():
        nominal = policy(observations, override=False)
        if sample:
            means = runner.module.policy.predict(observations)
            nominal = means + runner.module.policy.std() * rng.standard_normal(means.shape)
        actions = runner.applied(observations, env.states(), nominal) if override else nominal
        changed = (actions.clip(-1, 1) != nominal.clip(-1, 1)).any(axis=1)
        drawn = running[0] and isinstance(env, SystemVectorEnv)
        before = env.worlds[0].copy() if drawn else None  # type: ignore[union-attr]
        observations, reward, terminated, truncated, info = env.step(actions)
        if drawn:
            worlds[-1:] = before, env.worlds[0].copy()  # type: ignore[union-attr]
            acted.append(changed[0])
        rewards += running * reward
        violations += running * (info["cost"] > 0)
        overrides += running * changed
        lengths += running
        running &= ~(terminated | truncated)
        if env.any_ended:
            observations, _ = env.reset_ended()

    mode = ("sampled" if sample else "mean") + " actions" + ("" if override else ", no override")
    title = f"{trial.name} after {policy._epochs} epochs, {mode}"
    header = "Episodes", "Reward", "Its std", "Length", "Violations", "Unsafe episodes"
    row = (
        *(episodes, *map(number, (rewards.mean(), rewards.std(), lengths.mean()))),
        *(int(violations.sum()), np.count_nonzero(violations)),
        f"{overrides.sum() / lengths.sum():.1%}",
    )
    show_table(title, (*header, "Override rate"), [row])
    for path, save in ((gif, save_gif), (plot, save_plot)):
        if path and system:
            path.parent.mkdir(parents=True, exist_ok=True)
            save(Episode(title, system, np.array(worlds), np.array(acted)), path)
            say(f"Saved {path}")
