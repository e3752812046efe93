"""Made-up results for the tests of the report, and a small search."""

import shutil

import numpy as np
import pandas as pd
from support import BASELINES, OVERRIDES, ROOT

from barrierbench.algos.clock import Clock
from barrierbench.analysis.conditions import conditions_of
from barrierbench.analysis.records import tidy
from barrierbench.analysis.report import write_report
from barrierbench.analysis.results import Results

EPOCHS = 30
HOSTILE = ["=1+1", "<script>x</script>", r"$\input{x} 50% a_b & #|", "NA", "[λ] 中 ж ą"]
AS_THE_PAPER_SAYS = {
    "trpo": {"episode_reward": 10, "unsafe_episodes": 10_000},
    "lag": {"episode_reward": 2},
    "cpo": {"episode_reward": 3},
    "bf-single": {"episode_reward": 9.3, "override_rate": 0.1, "action_std": 0.1},
    "bf-line": {"episode_reward": 9.4},
    "bf-lag": {"episode_reward": 9.6, "override_distance": 0.1, "time_epoch": 3},
}
SEARCH = """
envs: [double-integrator]
algorithms:
  - trpo
  - {name: ppo-lag, cost_limit: 500, clip_range: {uniform: [0.1, 0.3]}, passes: {choice: [1, 2]}}
  - {name: p3o, label: strict, cost_limit: 0, minibatch: {log_uniform: [50, 200]}}
learning_rate: {log_uniform: [1e-5, 1e-2]}
seeds: [0, 1]
epochs: 2
steps_per_epoch: 400
num_envs: 4
tune: {candidates: 3, seeds: [100], rounds: 2}
"""


def study(changes=(), seeds=3, steps=200_000, envs=("fixed-wing", "car"), methods=None):
    """Made-up results in which every claim holds, unless `changes` says otherwise."""
    rows, trials = [], []
    for env in envs:
        for method in methods or [*BASELINES, *OVERRIDES[:3]]:
            usual = dict.fromkeys([*Clock().collect(), "time_other"], 0.01) | {
                **{"episode_reward": 6, "episode_cost": 1, "time_epoch": 1, "action_std": 0.5},
                **{"override_rate": 0.5, "override_distance": 0.5},
                "unsafe_episodes": 0 if method in OVERRIDES else 20_000,
            }
            values = usual | AS_THE_PAPER_SAYS.get(method, {}) | dict(changes).get(method, {})
            for seed in range(seeds):
                keys = {"env": env, "algorithm": method, "seed": seed}
                about = {"system": env, "method": method, "epochs": EPOCHS, "settings": {}}
                about["has_override"] = "bf-" in method
                about["conditions"] = conditions_of(
                    env, {}, {"epochs": EPOCHS, "steps_per_epoch": steps}
                )
                outcome = {"status": "FINISHED", "cause": "", "cpu": "Abacus", "commit": ""}
                trials.append(keys | about | outcome | {"parameters": {"headway": 1.5}})
                for epoch in range(1, EPOCHS + 1):
                    row = keys | values | {"epoch": epoch, "env_steps": epoch * steps}
                    row["episode_reward"] += 0.01 * (seed - 1)
                    if method == "usl" and epoch <= 10:
                        row |= {"episode_reward": 8, "time_correction": 0}
                    rows.append(row | ({"time_epoch": 99} if epoch == 1 else {}))
    return Results("made up", tidy([pd.DataFrame(rows)]), pd.DataFrame(trials), [])


def rebuilt_and_published_tables(name, cli, tmp_path):
    """Runs `report` on a copy of a folder in results/. Returns both sets of tables, by name."""
    published = ROOT / "results" / name
    shutil.copytree(published, tmp_path / name, ignore=shutil.ignore_patterns("report"))
    status, output = cli("report", tmp_path / name)
    assert status == 0, output
    return [
        {table.name: table.read_text() for table in folder.glob("report/tables/*.md")}
        for folder in (tmp_path / name, published)
    ]


def write_awkward_report(folder):
    results = study(envs=["car"], methods=[*HOSTILE, "bf-lag"], seeds=2)
    metrics = results.metrics
    kept = metrics[(metrics.algorithm != "NA") & ((metrics.seed == 0) | (metrics.epoch < 5))].copy()
    kept.loc[kept.algorithm == "=1+1", "episode_reward"] = np.nan
    write_report(Results(HOSTILE[1], kept, results.trials, []), folder)
    return folder
