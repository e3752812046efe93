"""One study's life: run, move, run again, report, play."""

import shutil
from types import SimpleNamespace

import pandas as pd
import pytest
import ray
import sqlalchemy
from PIL import Image
from support import ROOT, shown, started

from barrierbench.bench import load_policy
from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study
from barrierbench.envs import make_env

EXAMPLE = ROOT / "examples" / "boat.yaml"
SMALL = ("--set", "epochs=2", "--set", "steps_per_epoch=200", "--set", "num_envs=2")
PLAYED = "--env", "boat", "--algorithm", "BF Lag", "--episodes", 30, "--sample"
# SQLAlchemy 2.0 cannot open a path with a question mark, so such a folder is refused there.
ODD_NAME = "résultats 100%" if sqlalchemy.__version__.startswith("2.0.") else "résultats 100%?"


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """What the first run left in `out`. That folder is then `moved`, without its report."""
    home = tmp_path_factory.mktemp("boat")
    out, log = home / ODD_NAME, home / "log"
    with started(["barrierbench", "run", EXAMPLE, "--out", out, *SMALL], log) as process:
        assert process.wait(600) == 0, log.read_text()
    study = Study.load(out)
    runs = Store(study).runs()
    metrics = pd.read_csv(out / "report" / "metrics.csv")
    shutil.rmtree(out / "report")
    return SimpleNamespace(
        out=out,
        output=log.read_text(),
        metrics=metrics,
        runs=runs,
        run=runs[study.trials[0].key],
        moved=out.rename(home / "moved"),
    )


def test_the_results_and_the_report_s_place_are_printed(first):
    assert "Final reward" in first.output
    assert str(first.out / "report" / "index.html") in first.output


def test_every_epoch_is_reported_and_no_override_is_unsafe(first):
    metrics = first.metrics
    assert len(metrics) == 6 * 2
    assert metrics[metrics.algorithm.str.startswith("bf-")].unsafe_episodes.max() == 0


def test_a_run_has_its_trial_s_labels_and_settings(first):
    run = first.run
    assert run.info.run_name == "boat/trpo/seed-0"
    assert run.info.status == "FINISHED"
    assert {"env": "boat", "algorithm": "trpo", "seed": "0"}.items() <= run.data.tags.items()
    assert {"version", "commit", "cpu"} <= run.data.tags.keys()
    assert {"speed": "2.5", "max_kl": "0.02"}.items() <= run.data.params.items()


def test_a_run_has_its_trial_s_times(first):
    run, epochs = first.run, first.metrics.query("algorithm == 'trpo'")
    assert run.data.metrics["mean_time_epoch"] == pytest.approx(epochs.time_epoch.iloc[1])
    seconds = (run.info.end_time - run.info.start_time) / 1000
    assert seconds >= epochs.time_epoch.sum() + epochs.timed_compile.sum() - 0.01


def test_a_moved_folder_knows_which_trials_are_done(first, cli):
    more = "--set", "seeds=[0, 1]", "--dry-run"
    _, listing = cli("run", EXAMPLE, "--out", first.moved, *SMALL, *more)
    assert "12 trials" in listing
    assert "6 done" in listing


def test_other_settings_are_refused(first, cli):
    assert cli("run", EXAMPLE, "--out", first.moved, "--set", "epochs=3")[0] == 2


def test_running_again_trains_nothing_and_restores_the_report(first, cli, monkeypatch):
    listings, usual = [], Store.runs
    monkeypatch.setattr(Store, "runs", lambda *given: listings.append(1) or usual(*given))
    status, output = cli("run", EXAMPLE, "--out", first.moved, *SMALL)
    assert status == 0
    assert "0 trials to run" in output
    assert len(listings) == 1
    metrics = pd.read_csv(first.moved / "report" / "metrics.csv")
    pd.testing.assert_frame_equal(metrics, first.metrics)

    store = Store(Study.load(first.moved))
    ends = [run.info.end_time for run in store.runs().values()]
    assert ends == [run.info.end_time for run in first.runs.values()]
    artifacts = store.client.list_artifacts(first.run.info.run_id, "report")
    assert "report/index.html" in [artifact.path for artifact in artifacts]
    assert not first.out.exists()


def test_play_is_safe_and_draws_its_first_episode_without_ray(first, no_ray, cli, tmp_path):
    gif, plot = tmp_path / "boat.gif", tmp_path / "boat.png"
    status, output = cli("play", first.moved, *PLAYED, "--gif", gif, "--plot", plot)
    assert status == 0, output
    assert shown(output)["Violations"] == 0
    assert Image.open(gif).n_frames > 50
    assert Image.open(plot).width > 500
    assert not ray.is_initialized()


def test_play_without_the_override_is_unsafe(first, cli):
    *_, violations, _, rate = cli("play", first.moved, *PLAYED, "--no-override")[1].split()
    assert int(violations) > 0
    assert rate == "0.0%"


def test_a_seed_that_was_not_trained_is_named(first, cli):
    assert "has no seed 7" in cli("play", first.moved, *PLAYED, "--seed", 7)[1]


def test_a_loaded_policy_needs_the_state_and_no_ray(first, no_ray):
    policy, env = load_policy(first.moved, "boat", "bf-line"), make_env("boat:Boat", speed=2.5)
    observation, info = env.reset(seed=0)
    assert policy(observation, info["state"]).shape == (1,)
    with pytest.raises(ValueError, match="state"):
        policy(observation)
    assert not ray.is_initialized()
