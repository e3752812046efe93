"""A project whose files are all somewhere awkward, under an ASCII locale."""

import json

import pytest
from support import started
from users_project import assert_trained_as_written, write_project

from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def run(work, *flags):
    log = work.parent / "log"
    command = ["barrierbench", "run", "sub/study.yaml", *flags]
    with started(command, log, cwd=work, env=ASCII) as process:
        assert process.wait(300) == 0, log.read_text()
    return log.read_text()


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    """The working directory, after a run into "my runs"."""
    folder = write_project(tmp_path_factory.mktemp("project"))
    run(folder, "--out", "my runs")
    return folder


def test_it_trains_with_its_own_modules_files_and_arguments(work):
    assert_trained_as_written(work / "my runs")


def test_mlflow_writes_into_the_folder_and_not_into_its_escaped_name(work):
    assert (work / "my runs" / "mlflow.db").exists()
    assert not list(work.parent.rglob("*%20*/*"))


def test_its_trials_are_found_again(work):
    assert "4 done" in run(work, "--out", "my runs", "--dry-run")


def test_another_run_starts_from_it(work):
    run(work, "--out", "warm", "--set", "start_from=my runs")
    study = Study.load(work / "warm")
    origin = json.loads(Store(study).runs()[study.trials[0].key].data.tags["started_from"])
    assert origin["folder"] == str(work / "my runs")
    assert origin["trial"] == "beside/lag/seed-0"
