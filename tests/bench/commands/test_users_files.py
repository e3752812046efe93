"""What is checked is what trains, with its files and its arguments."""

import json

import pytest
from support import started, trial_of
from users_project import assert_trained_as_written, write_project

from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study
from barrierbench.bench.run.training import Training

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def test_an_awkward_project_trains_resumes_and_starts_another_under_an_ascii_locale(
    no_ray, tmp_path
):
    work, log = write_project(tmp_path), tmp_path / "log"

    def run(*flags):
        command = ["barrierbench", "run", "sub/study.yaml", *flags]
        with started(command, log, cwd=work, env=ASCII) as process:
            assert process.wait(300) == 0, log.read_text()

    run("--out", "my runs")
    assert_trained_as_written(work / "my runs")
    assert (work / "my runs" / "mlflow.db").exists()
    assert not list(tmp_path.rglob("*%20*/*"))
    run("--out", "my runs", "--dry-run")
    assert "4 done" in log.read_text()
    run("--out", "warm", "--set", "start_from=my runs")
    study = Study.load(work / "warm")
    origin = json.loads(Store(study).runs()[study.trials[0].key].data.tags["started_from"])
    assert origin["folder"] == str(work / "my runs")
    assert origin["trial"] == "beside/lag/seed-0"


def test_a_mapping_can_be_set_from_the_command_line():
    values = {"task.zones": "{pay: {1: 2, a-b: 3}}"}
    trial = trial_of("{name: 'tasks:Wage-v0', label: task}", "trpo", **values)
    assert trial.cell.parameters == {"zones": {"pay": {1: 2, "a-b": 3}}}


@pytest.mark.usefixtures("embedded_ray")
def test_a_run_too_short_for_an_ending_warns(tmp_path):
    training = Training(trial_of("car", "bf-line", epochs=1, steps_per_epoch=300), str(tmp_path))
    with pytest.warns(UserWarning, match="no episode ended in the last 10 steps"):
        training.advance(0)
