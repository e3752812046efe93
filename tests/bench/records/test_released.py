"""What releases stored still opens and resumes, and their programs still run.

Format 1 was made by commit 6cbdb5c, format 2 by dd9488f, format 3 by 2c26729 and format 4 by
9f54278.
"""

import importlib
import tarfile

import numpy as np
import pandas as pd
import pytest
from ray.rllib.algorithms.algorithm import Algorithm
from support import ROOT, shown, trained, trial_of

from barrierbench.algos.registry import find_method
from barrierbench.analysis import load_results
from barrierbench.bench import load_policy
from barrierbench.bench.records.checkpoints import Checkpoints
from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study
from barrierbench.bench.run.training import Training
from barrierbench.envs import make_env

FIXTURES = ROOT / "tests" / "fixtures"
RELEASED = pd.read_csv(FIXTURES / "format-1-metrics.csv")


PUBLIC = {
    "envs": "TOLERANCE Array CompiledSystem RobustModel System Trace make_env make_system "
    "make_vector_env maximum minimum rollout_barrier",
    "algos": "TRPO TRPOLearner with_override",
    "algos.overrides": "Override SafeActions make_override",
    "bench": "load_policy",
}


def unpacked(version, folder):
    with tarfile.open(FIXTURES / f"format-{version}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / f"format-{version}"


@pytest.fixture
def stored(tmp_path):
    return unpacked(1, tmp_path)


@pytest.mark.parametrize("package", PUBLIC)
def test_released_names_import(package):
    module = importlib.import_module(f"barrierbench.{package}")
    for name in PUBLIC[package].split():
        assert name in module.__all__
        assert getattr(module, name)


@pytest.mark.parametrize(
    ("name", "file", "flags"),
    [("out", "tiny", ["--set=usl.epochs=3"]), ("wrapped", "wrapped", [])],
)
@pytest.mark.parametrize("version", [2, 3, 4])
@pytest.mark.slow
def test_a_run_goes_on_as_it_did_in_its_release(version, name, file, flags, no_ray, cli, tmp_path):
    """The CSV files hold that release's metrics of five epochs."""
    stored = unpacked(version, tmp_path)
    out, keys = stored / name, ["env", "algorithm", "epoch"]
    assert cli("report", out)[0] == 0
    status, output = cli("run", stored / f"{file}.yaml", "--out", out, "--set=epochs=5", *flags)
    assert status == 0, output
    expected = pd.read_csv(stored / f"{name}-longer.csv", index_col=keys).sort_index()
    found = pd.read_csv(out / "report" / "metrics.csv", index_col=keys).sort_index()
    for metric in "episode_reward", "unsafe_episodes", "override_rate", "policy_std":
        pd.testing.assert_series_equal(found[metric], expected[metric], rtol=1e-3)
    env, algorithm, _ = found.index[0]
    assert shown(cli("play", out, "--env", env, "--algorithm", algorithm)[1])["Violations"] == 0


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_what_only_mlflow_had_comes_into_the_folder(version, cli, tmp_path, monkeypatch):
    """An interrupted run left no summary."""
    monkeypatch.setattr("barrierbench.analysis.report.plots", lambda results: ())
    out = unpacked(version, tmp_path) / "out"
    summarised = load_results(out)
    runs = {key: run.info for key, run in Store(Study.load(out)).runs().items()}
    (out / "metrics.csv.gz").unlink()
    listing = cli("run", out.parent / "tiny.yaml", "--out", out, "--dry-run")[1]
    assert "to do" not in listing
    assert not (out / "trials").exists()

    assert cli("report", out)[0] == 0
    for key, run in Store(Study.load(out)).runs().items():
        assert (run.info.run_id, run.info.end_time) == (runs[key].run_id, runs[key].end_time)
    for name in ("mlflow.db", "metrics.csv.gz"):
        (out / name).unlink()
    pd.testing.assert_frame_equal(load_results(out), summarised, rtol=1e-7)


def test_a_folder_is_not_upgraded_without_the_store_that_has_its_epochs(cli, tmp_path):
    out = unpacked(4, tmp_path) / "out"
    (out / "mlflow.db").write_text("damaged")
    before = (out / "study.json").read_bytes()
    status, output = cli("run", out.parent / "tiny.yaml", "--out", out)
    assert status == 2
    assert "is of an earlier release, whose epochs are in MLflow" in " ".join(output.split())
    assert (out / "study.json").read_bytes() == before


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_stored_settings_get_the_owners_that_they_would_get_today(version, tmp_path):
    for trial in Study.load(unpacked(version, tmp_path) / "out").trials:
        cell = trial.cell
        method = find_method(cell.method)
        assert cell.learner.name == method.learner
        assert cell.learner.values.keys() <= method.learner_settings.model_fields.keys()
        assert (cell.override and cell.override.name) == method.override


@pytest.mark.slow
def test_report_play_load_policy_and_a_longer_run(no_ray, stored, cli, request):
    out = stored / "out"
    assert "1 of 8 trials have not finished" in cli("report", out)[1]
    before = pd.read_csv(out / "report" / "metrics.csv")
    runs = {key: run.info.run_id for key, run in Store(Study.load(out)).runs().items()}

    for env, algorithm in ("bandit", "lag"), ("double-integrator", "bf-lag"):
        played = shown(cli("play", out, "--env", env, "--algorithm", algorithm)[1])
        assert played["Episodes"] == 20
    observation, info = make_env("double-integrator").reset(seed=0)
    policy = load_policy(out, "double-integrator", "bf-lag")
    assert abs(policy(observation, info["state"])) <= 1

    status, output = cli("run", stored / "tiny.yaml", "--out", out, "--set", "lag.epochs=5")
    assert status == 0, output
    assert "2 trials to run" in output, output
    after = pd.read_csv(out / "report" / "metrics.csv")
    kept = before[["env", "algorithm", "epoch"]].merge(after)[before.columns]
    pd.testing.assert_frame_equal(kept, before)
    assert after[after.algorithm == "bf-line"].epoch.tolist() == list(range(1, 61))
    now = Store(Study.load(out)).runs()
    assert {key: run.info.run_id for key, run in now.items()} == runs
    lag = now[trial_of("double-integrator", "lag").key].data
    assert lag.params["epochs"] == "5"
    assert lag.tags["learner"] == "lag"
    assert lag.tags["override"] == "none"

    request.getfixturevalue("embedded_ray")
    tiny = {"steps_per_epoch": 200, "num_envs": 5, "hidden_size": 4, "critic_steps": 5}
    whole = trained(stored / "new", "double-integrator", "lag", epochs=5, horizon=20, **tiny)
    longer = after[(after.env == "double-integrator") & (after.algorithm == "lag")]
    np.testing.assert_allclose(longer.episode_reward, whole.episode_reward, rtol=1e-3)


@pytest.mark.usefixtures("embedded_ray")
def test_adam_goes_on_from_torch_s_moments(stored):
    study = Study.load(stored / "out")
    trial = next(trial for trial in study.trials if trial.cell.method == "bf-lag")
    saved = Checkpoints(study.checkpoints, trial).load()["algorithm"]
    (of_critic,) = saved["learner_group"]["learner"]["optimizer"].values()
    algorithm = Training(trial, study.checkpoints)._algorithm
    ours = algorithm.get_state()["learner_group"]["learner"]["adam"]["critic"]
    np.testing.assert_array_equal(ours[1], of_critic["state"]["state"][0]["exp_avg_sq"])
    of_proposal = algorithm.override.get_state()["proposal"]["moments"]
    assert ours[2, 0] == of_proposal[2, 0] == 15
    assert of_proposal[1].any()


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize("name", ["trpo", "ppo"])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_rllib_s_own_checkpoints_go_on(version, name, tmp_path):
    algorithm = Algorithm.from_checkpoint(str(unpacked(version, tmp_path) / "rllib" / name))
    iteration = algorithm.iteration
    assert algorithm.train()["training_iteration"] == iteration + 1 > 1


def test_an_old_module_path_is_for_stored_pickles_alone():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("barrierbench.envs.symbolic.traced")


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize("method", RELEASED.algorithm.unique())
def test_a_seed_gives_the_released_metrics(method, tmp_path):
    """Up to rounding. At the default damping, conjugate gradients would grow that to percents
    within two epochs, so the released commit made these metrics with more."""
    values = {"epochs": 3, "steps_per_epoch": 6000, "cg_damping": 1.0}
    values |= {"burn_in_share": 0.5} if method == "usl" else {}
    for env, expected in RELEASED[RELEASED.algorithm == method].groupby("env"):
        expected = expected.drop(columns=["env", "algorithm"]).dropna(axis=1, how="all")
        metrics = trained(tmp_path / env, env, method, **values)
        np.testing.assert_allclose(metrics[expected.columns], expected, rtol=0.01, atol=1e-4)
