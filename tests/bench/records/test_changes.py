"""What may change in a folder that holds results, and what may not."""

import sys

import pandas as pd
import pytest
from records import made_up_rows
from support import experiment_of, trained, untimed

from barrierbench.analysis.records import Records
from barrierbench.bench.policy import load_trained
from barrierbench.bench.records.checkpoints import Checkpoints
from barrierbench.bench.records.request import Request
from barrierbench.bench.records.study import Study
from barrierbench.bench.run.training import Training
from barrierbench.common.inputs import InputError

SMALL = {"steps_per_epoch": 200, "num_envs": 2, "critic_steps": 2}


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize(("method", "values"), [("cpo", {}), ("lag+bf-lag", {"gap_states": 3})])
def test_a_longer_trial_is_as_if_it_had_been_long_from_the_start(method, values, tmp_path):
    def metrics(folder, epochs):
        return trained(tmp_path / folder, "fixed-wing", method, epochs=epochs, **SMALL | values)

    metrics("raised", 2)
    longer, whole = untimed(metrics("raised", 4)), untimed(metrics("whole", 4))
    pd.testing.assert_frame_equal(longer, whole, check_exact=True)


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize("meant", [2, 4, 5, 7])
def test_a_mistyped_length_is_taken_back_as_if_it_had_never_been_typed(meant, tmp_path):
    values = SMALL | {"final_episodes": 1, "horizon": 20}

    def metrics(folder, epochs):
        return trained(tmp_path / folder, "double-integrator", "bf-line", epochs=epochs, **values)

    metrics("mistyped", 2)
    mistyped = experiment_of("double-integrator", "bf-line", epochs=20_000, **values)
    study = Study.extended(tmp_path / "mistyped", mistyped)
    study.save()
    (trial,) = study.trials
    training = Training(trial, study.checkpoints)
    for _ in range(3):
        training.advance(0)
    Records(study.folder).add(trial.cell, 0, {"rows": training.history, "status": "RUNNING"})

    found, expected = untimed(metrics("mistyped", meant)), untimed(metrics("meant", meant))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert load_trained(study.folder, "double-integrator", "bf-line", 0).epochs == meant


def folder_after(folder, method, reached):
    """Its two seeds of six epochs have had as many as `reached` gives."""
    study = Study.extended(folder, experiment_of("car", method, epochs=6, seeds=[0, 1]))
    study.save()
    for trial, epochs in zip(study.trials, reached, strict=True):
        line = {"rows": made_up_rows(1, epochs), "status": "FINISHED" if epochs == 6 else "RUNNING"}
        Records(folder).add(trial.cell, trial.seed, line)


@pytest.mark.parametrize(
    ("method", "reached", "now", "message"),
    [
        ("usl", (1, 0), {"epochs": 12}, "burn-in is a share of the epochs"),
        ("usl", (1, 0), {"epochs": 3}, "burn-in.*--retrain usl"),
        ("{name: bf-line, override_penalty: 1}", (6, 6), {"epochs": 12}, "penalty_ramp"),
        ("{name: ppo, anneal: true}", (6, 6), {"epochs": 12}, "anneal"),
        ("trpo", (6, 6), {"epochs": 3}, "can only be raised"),
        ("trpo", (6, 6), {"epochs": 12, "seeds": 0}, "equally long"),
    ],
)
def test_a_length_that_cannot_be_reached_is_refused(method, reached, now, message, tmp_path):
    folder_after(tmp_path, method, reached)
    with pytest.raises(InputError, match=message):
        Study.extended(tmp_path, experiment_of("car", method, **{"seeds": [0, 1]} | now))


@pytest.mark.parametrize(("method", "reached"), [("usl", (0, 0)), ("trpo", (6, 4))])
def test_a_length_that_not_all_have_reached_can_be_lowered(method, reached, cli, tmp_path):
    folder_after(tmp_path, method, reached)
    grid = "--set=envs=car", f"--set=algorithms={method}", "--set=epochs=3"
    status, output = cli("run", "quick", "--out", tmp_path, *grid, "--dry-run")
    assert status == 0
    assert "epochs goes back from 6 to 3" in output


def test_a_finished_trial_without_its_checkpoint_does_not_start_again(cli, tmp_path):
    folder_after(tmp_path, "trpo", (6, 6))
    grid = "--set=envs=car", "--set=algorithms=trpo", "--set=epochs=9"
    status, output = cli("run", "quick", "--out", tmp_path, *grid, "--dry-run")
    assert status == 2
    assert "--retrain trpo" in output


def test_a_finished_length_can_be_returned_to(tmp_path):
    native = "ray.rllib.algorithms.ppo:PPO"
    folder_after(tmp_path, native, (6, 4))
    Study.extended(tmp_path, experiment_of("car", native, epochs=5, seeds=[0, 1])).save()
    back = Study.extended(tmp_path, experiment_of("car", native, epochs=6, seeds=[0, 1]))
    assert [trial.epochs for trial in back.trials] == [6, 6]


def test_a_keyword_that_only_one_algorithm_s_task_has_does_not_compare(tmp_path):
    Study.extended(tmp_path, experiment_of("plugins:Bandit-v0", "trpo")).save()
    with pytest.raises(InputError, match="max_episode_steps = None"):
        Study.extended(tmp_path, experiment_of("plugins:Bandit-v0", "lag", max_episode_steps=5))


@pytest.mark.parametrize("edited", ["own_system", "own_helper"])
def test_changed_code_is_not_mixed_with_old_results(edited, tmp_path, monkeypatch):
    (tmp_path / "own_helper.py").write_text("from barrierbench.envs.systems.car import Car\n")
    (tmp_path / "own_system.py").write_text("from own_helper import Car\n")
    monkeypatch.syspath_prepend(tmp_path)
    for module in ("own_system", "own_helper"):
        monkeypatch.delitem(sys.modules, module, raising=False)

    def extended(method, **options):
        return Study.extended(tmp_path, experiment_of("own_system:Car", method), **options)

    extended("trpo").save()
    with (tmp_path / f"{edited}.py").open("a") as file:
        file.write("Car.note = 1\n")
    for method in ("trpo", "lag"):
        with pytest.raises(InputError, match=f"{edited} has changed.*--accept-code-changes"):
            extended(method)
    extended("lag", accept_code=True).save()
    assert extended("trpo").accepted_changes == [edited]


def longer_request(folder, storage=None):
    experiment = experiment_of("car", "trpo", epochs=9, seeds=[0, 1])
    return Request(experiment, folder, None, storage and str(storage), accept_code=False)


@pytest.fixture
def with_lost_storage(tmp_path):
    """A folder with two interrupted trials, whose storage cannot be opened."""
    folder_after(tmp_path, "trpo", (2, 2))
    study = Study.load(tmp_path)
    study.storage = "unknown://key:s3cr3t-key@place"
    study.invocations.append({})
    study.save()
    return study


def test_a_storage_that_cannot_be_reached_is_not_taken_for_an_empty_one(with_lost_storage):
    folder = with_lost_storage.folder
    with pytest.raises(InputError, match=r"cannot read the storage.*may hold the checkpoints"):
        longer_request(folder, folder / "new").plan()


def test_the_old_storage_is_not_needed_once_the_checkpoints_are_copied(with_lost_storage):
    study = with_lost_storage
    study.use_storage(str(study.folder / "new"))
    Checkpoints(study.checkpoints, study.trials[0]).save(2, {})
    assert longer_request(study.folder, study.storage).plan().study.storage == study.storage


def test_an_outage_is_not_taken_for_the_loss_of_a_finished_trial_s_checkpoint(tmp_path):
    folder_after(tmp_path, "trpo", (6, 6))
    with pytest.raises(InputError, match="cannot read the storage"):
        longer_request(tmp_path, "unknown://place").plan()
