"""Warm starts."""

import shutil

import numpy as np
import pytest
from support import experiment_of, trained

from barrierbench.bench.records.lookup import last_checkpoint, weights_in
from barrierbench.bench.records.starts import hand_out_starts, keep_starts, read_starts
from barrierbench.bench.records.study import Study
from barrierbench.bench.run.training import Training
from barrierbench.common.inputs import InputError

SMALL = {"steps_per_epoch": 1000, "num_envs": 10, "normalise_observations": True}


@pytest.fixture(scope="module")
def earlier(embedded_ray, tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    trained(folder, "double-integrator", "lag", epochs=3, **SMALL)
    return folder


@pytest.mark.parametrize(
    ("env", "method", "names"),
    [
        ("double-integrator", "lag", {}),
        (
            "{name: double-integrator, label: heavy, mass: 0.9}",
            "ppo-pid+bf-line",
            {"algorithm": "lag", "env": "double-integrator"},
        ),
    ],
)
def test_a_trial_begins_with_the_earlier_networks(env, method, names, earlier, tmp_path):
    source = shutil.copytree(earlier, tmp_path / "source")
    given = {"folder": str(source)} | names if names else source
    (trial,) = (experiment := experiment_of(env, method, start_from=given, **SMALL)).trials
    study = Study.extended(tmp_path / "out", experiment)
    keep_starts(study, read_starts(study, [trial]))
    expected = weights_in(last_checkpoint(old := Study.load(source), old.trials[0]))
    shutil.rmtree(source)
    hand_out_starts(study, [trial])
    assert read_starts(study, [trial]) == {}
    origin = study.started_from[trial.key]
    assert origin["trial"] == "double-integrator/lag/seed-0"
    assert origin["epochs"] == 3

    algorithm = Training(trial, study.checkpoints)._algorithm
    assert {"policy.log_std", "cost_critic.scale", "normaliser.statistics"} < expected.keys()
    for found in algorithm.env_runner.module.get_state(), algorithm.get_weights()["default_policy"]:
        np.testing.assert_equal(dict(found), expected)
    assert algorithm.train()["epoch_metrics"]["env_steps"] == 1000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seeds": 1}, "has no seed 1"),
        ({"algorithms": "trpo"}, "unknown algorithm"),
        ({"hidden_size": 8}, "hidden_size = 64, and this has 8"),
        ({"normalise_observations": False}, "normalise_observations"),
        ({"envs": "{name: car, label: double-integrator}"}, r"observations \(2,\)"),
        ({"envs": "{name: 'tasks:Highest-v0', label: double-integrator}"}, "and actions Box"),
        ({"start_from": "nowhere"}, "not an output folder"),
        ({"start_from": {"folder": "x", "sed": 1}}, "did you mean 'seed'"),
        ({"initial_log_std": -1}, "no effect with start_from"),
    ],
)
def test_a_missing_or_unfit_source_is_refused(change, message, earlier, tmp_path):
    values = SMALL | {"start_from": earlier} | change
    with pytest.raises(InputError, match=message):
        experiment = experiment_of("double-integrator", "lag", **values)
        read_starts(Study.extended(tmp_path, experiment), experiment.trials)
