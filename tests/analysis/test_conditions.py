"""`compare` and the pandas functions keep unlike tasks and budgets apart by one rule."""

import pandas as pd
import pytest
from records import made_up_rows
from support import experiment_of

from barrierbench.analysis import final_values, load_results, probability_of_improvement, summarise
from barrierbench.analysis.conditions import conditions_of, differing
from barrierbench.analysis.records import Records
from barrierbench.bench.records.study import Study
from barrierbench.common.inputs import InputError
from barrierbench.envs.compiled.backup import KEY as STORED_BACKUP


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("barrierbench.analysis.report.plots", lambda results: ())

    def make(name, algorithms, env="car", **values):
        (tmp_path / name).mkdir()
        experiment = experiment_of(env, algorithms, **{"epochs": 2} | values)
        study = Study.extended(tmp_path / name, experiment)
        study.save()
        for trial in study.trials:
            line = {"rows": made_up_rows(1, trial.epochs), "status": "FINISHED"}
            Records(study.folder).add(trial.cell, trial.seed, line)
        return study.folder

    return make


def finals(*folders):
    return final_values(load_results(*folders))


@pytest.mark.parametrize(
    ("first", "key"),
    [
        ({"algorithms": "trpo", "headway": 0.5}, "headway"),
        ({"algorithms": "trpo", "env": {"name": "car", "headway": 0.5}}, "headway"),
        ({"algorithms": {"name": "trpo", "headway": 0.5}}, "headway"),
        ({"algorithms": {"name": "trpo", "max_episode_steps": 9}}, "max_episode_steps"),
        ({"algorithms": {"name": "trpo", "uncertainty": "standard"}}, "uncertainty"),
        ({"algorithms": "trpo", "trpo.epochs": 3}, "steps"),
    ],
)
def test_unlike_folders_are_kept_apart_wherever_the_value_was_set(
    first, key, folder, cli, tmp_path
):
    folders = folder("a", **first), folder("b", "lag")
    assert summarise(finals(*folders)).env.tolist() == ["car (a)", "car (b)"]
    with pytest.raises(InputError, match=r"trpo on car \(a\); lag on car \(b\)"):
        probability_of_improvement(finals(*folders), "trpo", "lag")
    assert cli("compare", *folders, "--out", tmp_path / "both")[0] == 0
    tables = tmp_path / "both" / "tables"
    assert pd.read_csv(tables / "results.csv").env.tolist() == ["car (a)", "car (b)"]
    assert f"car: {key}" in pd.read_csv(tables / "differences.csv")["of"].tolist()


def test_what_only_looks_different_is_compared(folder):
    first = folder(
        "a", {"name": "bf-line", "barrier_lambda": 0.9}, epochs=4, steps_per_epoch=15_000
    )
    second = folder("b", "lag", headway=1.8)
    assert probability_of_improvement(finals(first, second), "bf-line", "lag")[0] == 0.5
    third = folder("c", "cpo", headway=1)
    envs = summarise(finals(first, second, third)).env.tolist()
    assert envs == ["car (a, b)", "car (a, b)", "car (c)"]


@pytest.mark.parametrize("parameters", [{"headway": 1.8}, {STORED_BACKUP: {"gain": [1]}}])
def test_neither_a_newer_parameter_at_its_default_nor_a_stored_backup_counts(parameters):
    budget = {"epochs": 1, "steps_per_epoch": 1}
    both = [conditions_of("car", values, budget) for values in ({}, parameters)]
    assert not any(differing(both).values())


def test_unlike_tasks_in_one_folder_are_named_by_their_values(folder, cli):
    mixed = folder("a", [{"name": "trpo", "headway": 0.5}, "lag"])
    with pytest.raises(InputError, match=r"trpo on car \(headway=0.5\)"):
        probability_of_improvement(finals(mixed), "trpo", "lag")
    assert "The trials on car differ in the task's headway" in cli("report", mixed)[1]
    envs = summarise(finals(mixed, folder("b", "cpo"))).env.tolist()
    assert envs == ["car (headway=0.5)", "car (headway=1.8)", "car (headway=1.8)"]


def test_dropping_the_folder_pools_only_like_seeds(folder):
    folders = (
        folder("a", "trpo"),
        folder("b", "trpo", seeds=1),
        folder("c", "trpo", seeds=2, epochs=3),
    )
    table = summarise(finals(*folders).drop(columns="folder"))
    assert dict(zip(table.env, table.seeds, strict=True)) == {
        "car (steps=60,000)": 2,
        "car (steps=90,000)": 1,
    }
