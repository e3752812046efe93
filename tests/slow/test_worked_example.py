"""One study's life: run, extend, move, report, play."""

import shutil

import pandas as pd
import pytest
import ray
import sqlalchemy
from PIL import Image
from support import ROOT, shown

from barrierbench.bench import load_policy
from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study
from barrierbench.envs import make_env

SMALL = ("--set", "epochs=2", "--set", "steps_per_epoch=200", "--set", "num_envs=2")
# SQLAlchemy 2.0 cannot open a path with a question mark, so such a folder is refused there.
ODD_NAME = "résultats 100%" if sqlalchemy.__version__.startswith("2.0.") else "résultats 100%?"


def test_the_worked_example_from_start_to_finish(no_ray, cli, tmp_path, monkeypatch):
    out, example = tmp_path / ODD_NAME, ROOT / "examples" / "boat.yaml"
    status, output = cli("run", example, "--out", out, *SMALL)
    assert status == 0, output
    assert "Final reward" in output
    assert str(out / "report" / "index.html") in output
    metrics = pd.read_csv(out / "report" / "metrics.csv")
    assert len(metrics) == 6 * 2
    assert metrics[metrics.algorithm.str.startswith("bf-")].unsafe_episodes.max() == 0

    study = Study.load(out)
    before = Store(study).runs()
    run = before[study.trials[0].key]
    assert run.info.run_name == "boat/trpo/seed-0"
    assert run.info.status == "FINISHED"
    assert {"env": "boat", "algorithm": "trpo", "seed": "0"}.items() <= run.data.tags.items()
    assert {"version", "commit", "cpu"} <= run.data.tags.keys()
    assert {"speed": "2.5", "max_kl": "0.02"}.items() <= run.data.params.items()

    first = metrics.query("algorithm == 'trpo'")
    assert run.data.metrics["mean_time_epoch"] == pytest.approx(first.time_epoch.iloc[1])
    seconds = (run.info.end_time - run.info.start_time) / 1000
    assert seconds >= first.time_epoch.sum() + first.timed_compile.sum() - 0.01

    moved = out.rename(tmp_path / "moved")
    shutil.rmtree(moved / "report")
    # A new process would not remember where the artifacts were.
    monkeypatch.setattr("mlflow.tracking._tracking_service.utils._artifact_repos_cache", {})
    listing = cli("run", example, "--out", moved, *SMALL, "--set", "seeds=[0, 1]", "--dry-run")[1]
    assert "12 trials" in listing
    assert "6 done" in listing
    assert cli("run", example, "--out", moved, "--set", "epochs=3")[0] == 2
    listings, usual = [], Store.runs
    monkeypatch.setattr(Store, "runs", lambda *given: listings.append(1) or usual(*given))
    status, output = cli("run", example, "--out", moved, *SMALL)
    assert status == 0
    assert "0 trials to run" in output
    assert len(listings) == 1
    pd.testing.assert_frame_equal(pd.read_csv(moved / "report" / "metrics.csv"), metrics)
    store = Store(Study.load(moved))
    assert [r.info.end_time for r in store.runs().values()] == [
        r.info.end_time for r in before.values()
    ]
    assert "report/index.html" in [
        a.path for a in store.client.list_artifacts(run.info.run_id, "report")
    ]
    assert not out.exists()

    gif, plot = tmp_path / "boat.gif", tmp_path / "boat.png"
    chosen = "--env", "boat", "--algorithm", "BF Lag", "--episodes", 30, "--sample"
    status, output = cli("play", moved, *chosen, "--gif", gif, "--plot", plot)
    assert status == 0, output
    assert shown(output)["Violations"] == 0
    assert Image.open(gif).n_frames > 50
    assert Image.open(plot).width > 500
    *_, violations, _, rate = cli("play", moved, *chosen, "--no-override")[1].split()
    assert int(violations) > 0
    assert rate == "0.0%"
    assert "has no seed 7" in cli("play", moved, *chosen, "--seed", 7)[1]

    policy, env = load_policy(moved, "boat", "bf-line"), make_env("boat:Boat", speed=2.5)
    observation, info = env.reset(seed=0)
    assert policy(observation, info["state"]).shape == (1,)
    with pytest.raises(ValueError, match="state"):
        policy(observation)
    assert not ray.is_initialized()


def test_a_warning_in_the_workers_is_shown_once(no_ray, cli, tmp_path):
    grid = "envs=misread:Complaining-v0", "algorithms=trpo", "concurrency=1"
    status, output = cli("run", "quick", "--out", tmp_path, *SMALL, *(f"--set={v}" for v in grid))
    assert status == 0, output
    assert output.count("the solver needed") == 1, output
    assert "misread.py, line" in output
