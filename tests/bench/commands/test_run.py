"""The command from an experiment to MLflow, on a Ray of its own."""

import re

import pytest
from records import made_up_rows

from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study

GRID = "envs=misread:Complaining-v0", "algorithms=trpo", "concurrency=1"
SMALL = "epochs=2", "steps_per_epoch=200", "num_envs=2"
SEARCH = """
envs: [double-integrator]
algorithms: [{name: ppo, anneal: true, clip_range: {uniform: [0.1, 0.3]}}]
seeds: 0
epochs: 6
tune: {candidates: 2, rounds: 1, seeds: [100]}
"""


def test_trials_reach_mlflow_and_their_warning_is_shown_once(no_ray, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("barrierbench.analysis.report.plots", lambda results: ())
    status, output = cli("run", "quick", "--out", tmp_path, *(f"--set={v}" for v in GRID + SMALL))
    assert status == 0, output
    assert output.count("the solver needed") == 1, output
    assert "misread.py, line" in output
    runs = Store(Study.load(tmp_path)).runs().values()
    outcomes = [(run.info.status, run.data.metrics["env_steps"]) for run in runs]
    assert outcomes == [("FINISHED", 400)] * 2


@pytest.mark.parametrize("changed", ["epochs: 9", "epochs: 6\nhidden_size: 8"])
def test_a_changed_search_is_refused_without_flags_that_tune_lacks(
    changed, cli, tmp_path, monkeypatch
):
    def train_one_epoch(experiment, remaining, study, records, address):
        study.save()
        trial = experiment.trials[0]
        records.add(trial.cell, trial.seed, {"rows": made_up_rows(1, 1), "status": "RUNNING"})
        raise KeyboardInterrupt

    monkeypatch.setattr("barrierbench.bench.commands.run.train", train_one_epoch)
    file = tmp_path / "search.yaml"
    file.write_text(SEARCH)
    assert cli("tune", file, "--out", tmp_path / "out")[0] == 130
    file.write_text(SEARCH.replace("epochs: 6", changed))
    status, output = cli("tune", file, "--out", tmp_path / "out")
    assert status == 2
    assert set(re.findall(r"--[\w-]+", output)) == {"--out"}
