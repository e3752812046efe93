"""What is checked is what trains, with its files and its arguments."""

import sys

import pytest
from support import trial_of
from users_project import write_project

from barrierbench.bench.cluster import user_files
from barrierbench.bench.run.training import Training
from barrierbench.experiments.expansion import load_experiment

PACKED = """
from barrierbench.envs.systems.car import Car as Packed

def files(level):
    return open(f"level{level}.csv"), open("../data/pay.txt")
"""


def test_a_cluster_gets_the_modules_and_the_data_that_they_name_and_no_more(tmp_path, monkeypatch):
    work = write_project(tmp_path)
    (work / "sub" / "packed.py").write_text(PACKED)
    (work / "sub" / "study.yaml").write_text("{envs: 'packed:Packed', algorithms: trpo, seeds: 0}")
    monkeypatch.chdir(work)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "package").mkdir()
    user_files.stage(load_experiment("sub/study.yaml"), tmp_path / "package", None)
    shipped = {file.name for file in (tmp_path / "package").rglob("*") if file.is_file()}
    assert shipped == {"index.json", "packed.py", "level1.csv", "pay.txt"}


def test_a_mapping_can_be_set_from_the_command_line():
    values = {"task.zones": "{pay: {1: 2, a-b: 3}}"}
    trial = trial_of("{name: 'tasks:Wage-v0', label: task}", "trpo", **values)
    assert trial.cell.parameters == {"zones": {"pay": {1: 2, "a-b": 3}}}


@pytest.mark.usefixtures("embedded_ray")
def test_a_run_too_short_for_an_ending_warns(tmp_path):
    training = Training(trial_of("car", "bf-line", epochs=1, steps_per_epoch=300), str(tmp_path))
    with pytest.warns(UserWarning, match="no episode ended in the last 10 steps"):
        training.advance(0)
