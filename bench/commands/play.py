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
    """`changed` are the parameters that are not those of its training."""
    trial, runner = trained.trial, trained.runner
    for path, suffixes in ((gif, (".gif",)), (plot, (".png", ".pdf", ".svg"))):
        if path and not names_system(trial.cell.system):
            raise InputError(f"{trial.cell.system} is not a System, so it cannot be drawn")
        if path and path.suffix.lower() not in suffixes:
            raise InputError(f"{path} must end in {' or '.join(suffixes)}")

    trajectory = Trajectory([], []) if gif or plot else None
    rng = stream(trial.seed, "evaluation")
    played = play_episodes(
        runner, episodes, rng, sample=sample, connected=override, trajectory=trajectory
    )
    mode = ("sampled" if sample else "mean") + " actions" + ("" if override else ", no override")
    title = f"{trial.name} after {trained.epochs} epochs, {mode}"
    for key, value in public_values(changed).items():
        title += f", {key}={value}"
    steps = played.lengths.sum()
    outside = {"Outside rate": percent(played.outside.sum() / steps)}
    summary = {
        "Episodes": episodes,
        "Reward": f"{number(played.rewards.mean())} ± {number(played.rewards.std())}",
        "Length": number(played.lengths.mean()),
        "Cost": number(played.costs.mean()),
        "Chatter": percent(played.summary()["chatter"]),
        **(outside if runner.override else {}),
        "Violations": int(played.violations.sum()),
        "Unsafe episodes": np.count_nonzero(played.violations),
        "Override rate": f"{played.overrides.sum() / steps:.1%}",
    }
    if not changed:
        _show_recorded(trained.last_metrics)
    show_table(title, list(summary), [list(summary.values())])
    for path, save in ((gif, save_gif), (plot, save_plot)):
        if path and trajectory and (system := runner.env.system):
            path.parent.mkdir(parents=True, exist_ok=True)
            worlds, overridden = map(np.array, trajectory)
            save(Episode(title, system, worlds, overridden), path)
            say(f"Saved {path}")


def _show_recorded(metrics: dict[str, float]) -> None:
    if "aided_reward" in metrics:
        rows = (
            [word, number(metrics[f"{prefix}_reward"])]
            + [percent(metrics[f"{prefix}_{name}"]) for name in MEASURES[1:]]
            for word, prefix in (("with", "aided"), ("without", "unaided"))
        )
        header = "Override", "Reward", "Unsafe episodes", "Override rate", "Chatter"
        show_table("As recorded at the end of training", header, rows)
