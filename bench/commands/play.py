"""`barrierbench play`: a trained policy on fresh episodes."""

from pathlib import Path
from typing import Any

import numpy as np

from ...algos.rllib.evaluation import Trajectory, play_episodes
from ...algos.seeding import stream
from ...analysis.replay import Episode, save_gif, save_plot
from ...analysis.unaided import MEASURES, percent
from ...analysis.writing import number
from ...common.inputs import InputError
from ...common.secrets import public_values
from ...envs.adapters.batches import names_system
from ...experiments.schema import command_layer
from ..policy import Trained
from ..terminal import say, show_table


def parameters_in(assignments: list[str]) -> dict[str, Any]:
    """Returns the values of some `--set` flags, which here are all the environment's."""
    layer = command_layer(assignments)
    return layer.shared | layer.sections | layer.axes


def play(
    trained: Trained,
    episodes: int,
    override: bool,
    sample: bool,
    gif: Path | None,
    plot: Path | None,
    changed: dict[str, Any],
) -> None:
    """Plays episodes, and prints their means.

    Args:
        trained: The policy, with its environment.
        episodes: How many to play.
        override: Whether the override and USL's correction stay on.
        sample: Whether to draw actions, as in training, or to take the mean.
        gif: Where to save the first episode as an animation.
        plot: Where to save its trajectory.
        changed: The environment's parameters that are not those of the training.
    """
    trial = trained.trial
    runner = trained.runner
    if gif:
        _require_drawable(trial.cell.system, gif, (".gif",))
    if plot:
        _require_drawable(trial.cell.system, plot, (".png", ".pdf", ".svg"))

    trajectory = Trajectory([], []) if gif or plot else None
    rng = stream(trial.seed, "evaluation")
    played = play_episodes(
        runner, episodes, rng, sample=sample, connected=override, trajectory=trajectory
    )
    steps = played.lengths.sum()
    summary = {
        "Episodes": episodes,
        "Reward": f"{number(played.rewards.mean())} ± {number(played.rewards.std())}",
        "Length": number(played.lengths.mean()),
        "Cost": number(played.costs.mean()),
        "Chatter": percent(played.summary()["chatter"]),
    }
    if runner.override:
        summary["Outside rate"] = percent(played.outside.sum() / steps)
    summary["Violations"] = int(played.violations.sum())
    summary["Unsafe episodes"] = np.count_nonzero(played.violations)
    summary["Override rate"] = f"{played.overrides.sum() / steps:.1%}"

    # What training measured says nothing of an environment with other parameters.
    if not changed:
        _show_recorded(trained.last_metrics)
    title = _title(trained, override, sample, changed)
    show_table(title, list(summary), [list(summary.values())])
    system = runner.env.system
    if trajectory and system:
        worlds, overridden = map(np.array, trajectory)
        episode = Episode(title, system, worlds, overridden)
        for path, save in ((gif, save_gif), (plot, save_plot)):
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                save(episode, path)
                say(f"Saved {path}")


def _require_drawable(system: str, path: Path, suffixes: tuple[str, ...]) -> None:
    if not names_system(system):
        raise InputError(f"{system} is not a System, so it cannot be drawn")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in {' or '.join(suffixes)}")


def _title(trained: Trained, override: bool, sample: bool, changed: dict[str, Any]) -> str:
    parts = [f"{trained.trial.name} after {trained.epochs} epochs"]
    parts.append("sampled actions" if sample else "mean actions")
    if not override:
        parts.append("no override")
    parts += [f"{key}={value}" for key, value in public_values(changed).items()]
    return ", ".join(parts)


def _show_recorded(metrics: dict[str, float]) -> None:
    """Shows how the policy did with its override and without, if training has measured that."""
    if "aided_reward" not in metrics:
        return
    rows = []
    for word, prefix in (("with", "aided"), ("without", "unaided")):
        rates = [percent(metrics[f"{prefix}_{name}"]) for name in MEASURES[1:]]
        rows.append([word, number(metrics[f"{prefix}_reward"]), *rates])
    header = "Override", "Reward", "Unsafe episodes", "Override rate", "Chatter"
    show_table("As recorded at the end of training", header, rows)
