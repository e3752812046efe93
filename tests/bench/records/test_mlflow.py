"""MLflow as the mirror of a folder, and as people use it."""

import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pandas as pd
import pytest
from records import EPOCHS, ODD, Recording
from support import wait_for

from barrierbench.bench.records.files import locked_for_training, records_if_free
from barrierbench.bench.records.mlflow_store import Store, mlflow
from barrierbench.bench.records.study import Study
from barrierbench.bench.run.mirroring import LiveMirror
from barrierbench.common.inputs import InputError

WHOLE = list(range(1, EPOCHS + 1))
GRID = "--set=envs=double-integrator", "--set=algorithms=trpo", f"--set=epochs={EPOCHS}"


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """They take most of a report's time, and other tests draw them."""
    monkeypatch.setattr("barrierbench.analysis.report.plots", lambda results: ())


def finished(folder, tracking_uri=None, **options):
    folder.mkdir(exist_ok=True)
    recording = Recording(folder, tracking_uri, **options)
    for seed in (0, 1):
        recording.report(seed, 1, EPOCHS)
    return recording


@pytest.mark.parametrize("what", ["run", "experiment", "finished run"])
def test_what_is_deleted_during_training_ends_whole(what, tmp_path):
    recording = Recording(tmp_path)
    client = recording.store.client
    recording.report(0, 1, EPOCHS if what == "finished run" else 3)
    run = recording.run(0).info
    if what == "experiment":
        client.delete_experiment(run.experiment_id)
    else:
        client.delete_run(run.run_id)
    if what == "finished run":
        recording.mirror.send_all()
    else:
        recording.report(0, 4, EPOCHS)
    assert recording.epochs(0) == WHOLE
    assert recording.run(0).info.status == "FINISHED"


def test_a_mirror_that_lacks_nothing_is_sent_nothing(tmp_path, monkeypatch):
    recording = Recording(tmp_path)
    for first, last in (1, 2), (2, 4), (1, EPOCHS):
        recording.report(0, first, last)
    recording.report(1, 1, 2, status="FAILED", cause="it broke")
    assert recording.epochs(0) == WHOLE

    sent = []
    for call in ("log_batch", "set_terminated", "update_run", "create_run", "delete_run"):
        monkeypatch.setattr(mlflow.MlflowClient, call, lambda *given, **_: sent.append(given))
    recording.mirror.send_all()
    assert sent == []


def test_runs_appear_while_they_train_and_an_outage_loses_nothing(tmp_path, monkeypatch, capsys):
    recording = Recording(tmp_path)
    live = LiveMirror(recording.study, recording.records)
    live.note(recording.record(0, 1, 2))
    wait_for(lambda: recording.store.runs() and recording.epochs(0) == [1, 2], "two epochs", 60)
    assert recording.run(0).info.status == "RUNNING"

    def refuse(*arguments, **keywords):
        raise ConnectionError("refused")

    with monkeypatch.context() as patch:
        for call in ("get_run", "search_experiments"):
            patch.setattr(mlflow.MlflowClient, call, refuse)
        live.note(recording.record(0, 3, 5))
        wait_for(lambda: "Training goes on" in capsys.readouterr().out, "the outage", 60)
    live.close(60)
    assert recording.epochs(0) == WHOLE[:5]
    assert recording.run(0).info.status == "KILLED"


def test_a_store_that_has_never_answered_is_not_waited_for(tmp_path):
    recording = Recording(tmp_path)
    recording.study.tracking_uri = f"sqlite:///{tmp_path}/no/such/folder.db"
    live = LiveMirror(recording.study, recording.records)
    live.note(recording.record(0, 1, EPOCHS))
    started = time.monotonic()
    live.close(200)
    assert time.monotonic() < started + 100


def test_a_store_whose_making_is_interrupted_is_not_left_behind(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("mlflow.store.db.utils._upgrade_db", lambda engine: 1 / 0)
        with pytest.raises(InputError, match="cannot use MLflow"):
            Store(Study(tmp_path, "interrupted"))
    assert list(tmp_path.iterdir()) == []


def test_a_deleted_experiment_is_restored_and_infinity_stays(cli, tmp_path):
    recording = finished(tmp_path)
    recording.store.client.delete_experiment(recording.store.experiment_id)
    status, output = cli("run", "quick", "--out", tmp_path, *GRID)
    assert status == 0
    assert "restored" in output
    assert "0 trials to run" in output
    for file in ("report/metrics.csv", "metrics.csv.gz"):
        np.testing.assert_array_equal(pd.read_csv(tmp_path / file).odd, ODD * 2)


def test_resuming_and_reports_do_not_depend_on_the_store(cli, tmp_path):
    (tmp_path / "server").mkdir()
    finished(out := tmp_path / "out", f"sqlite:///{tmp_path}/server/runs.db")
    shutil.rmtree(tmp_path / "server")
    status, output = cli("run", "quick", "--out", out, *GRID)
    assert status == 1
    assert "0 trials to run" in output
    assert "MLflow is behind" in output
    assert pd.read_csv(out / "report" / "metrics.csv").epoch.tolist() == WHOLE * 2

    status, output = cli("run", "quick", "--out", out, *GRID, "--tracking-uri=sqlite:////no/a.db")
    assert status == 2
    assert "trials to run" not in output
    new = f"--tracking-uri=sqlite:///{tmp_path}/new.db"
    assert cli("run", "quick", "--out", out, *GRID, new)[0] == 0
    assert Recording(out).epochs(1) == WHOLE


def test_what_is_written_into_mlflow_does_not_reach_a_report(cli, tmp_path):
    recording = finished(tmp_path)
    recording.store.client.log_metric(recording.run(0).info.run_id, "episode_cost", 9, step=EPOCHS)
    assert cli("report", tmp_path)[0] == 0
    assert set(pd.read_csv(tmp_path / "metrics.csv.gz").episode_cost) == {0}


def test_a_report_leaves_mlflow_to_a_run_that_is_training(cli, tmp_path):
    recording = Recording(tmp_path)
    recording.report(0, 1, 2)
    recording.record(0, 3, 4)
    with locked_for_training(tmp_path):
        assert cli("report", tmp_path)[0] == 0
    assert len(pd.read_csv(tmp_path / "report" / "metrics.csv")) == 4
    assert recording.run(0).info.status == "RUNNING"


def test_a_run_waits_for_a_report_and_is_not_refused(tmp_path):
    def begin():
        with locked_for_training(tmp_path):
            return "begun"

    with ThreadPoolExecutor(1) as other, records_if_free(tmp_path) as is_free:
        run = other.submit(begin)
        assert is_free
        assert wait([run], timeout=0.3).not_done
    assert run.result() == "begun"


def test_a_record_that_is_refused_for_good_holds_up_no_other(tmp_path):
    recording = Recording(tmp_path)
    recording.report(0, 1, EPOCHS, {"not a name (%)": 1})
    recording.report(1, 1, EPOCHS)
    recording.mirror.send_all()
    assert recording.epochs(1) == WHOLE
    (warning,) = recording.said
    assert "refuses double-integrator/trpo/seed-0" in warning


def test_a_parameter_that_is_refused_holds_up_no_other(tmp_path, monkeypatch):
    recording = Recording(tmp_path)
    monkeypatch.setitem(recording.trials[0].cell.parameters, "not a name (%)", 1)
    recording.report(0, 1, 2)
    recording.report(0, 3, EPOCHS)
    assert recording.run(0).data.params["max_kl"] == "0.02"
    assert recording.epochs(0) == WHOLE
    (warning,) = recording.said
    assert "refuses not a name (%) of" in warning


def test_a_run_whose_epochs_came_out_otherwise_after_a_restart_is_replaced(tmp_path):
    recording = Recording(tmp_path)
    recording.report(0, 1, 3, status="FAILED")
    first = recording.run(0).info.run_id
    recording.report(0, 1, 3)
    assert recording.run(0).info.run_id == first
    recording.report(0, 2, 4, {"episode_reward": 7})
    run = recording.run(0).info.run_id
    rewards = recording.store.client.get_metric_history(run, "episode_reward")
    assert {point.step: point.value for point in rewards} == {1: 1, 2: 7, 3: 7, 4: 7}


@pytest.mark.parametrize("trained", [EPOCHS, 9])
def test_a_run_follows_a_length_that_is_taken_back(trained, tmp_path):
    first = finished(tmp_path).run(0).info.run_id
    longer = Recording(tmp_path, epochs=20_000)
    longer.report(0, 1, trained)
    assert longer.run(0).data.params["epochs"] == "20000"
    again = Recording(tmp_path)
    again.mirror.send_all()
    run = again.run(0)
    assert (run.info.status, run.data.params["epochs"]) == ("FINISHED", str(EPOCHS))
    assert again.epochs(0) == WHOLE
    assert (run.info.run_id == first) == (trained == EPOCHS)


def test_a_copy_of_a_folder_has_runs_of_its_own_and_a_moved_folder_keeps_its_runs(cli, tmp_path):
    original = finished(tmp_path / "a", f"sqlite:///{tmp_path}/server.db")
    run_ids = {run.info.run_id for run in original.store.runs().values()}
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    finished(tmp_path / "b", retrain=["trpo"], max_kl=0.1)
    flags = "--set=max_kl=0.1", "--retrain=trpo"
    assert cli("run", "quick", "--out", tmp_path / "b", *GRID, *flags)[0] == 0
    of_copy = Store(Study.load(tmp_path / "b")).runs().values()
    assert [run.data.params["max_kl"] for run in of_copy] == ["0.1"] * 2

    moved = Recording((tmp_path / "a").rename(tmp_path / "c"))
    assert {run.info.run_id for run in moved.store.runs().values()} == run_ids


def test_after_a_move_each_run_s_page_gives_the_new_place(cli, tmp_path, monkeypatch):
    finished(tmp_path / "first")
    assert cli("report", tmp_path / "first")[0] == 0
    moved = (tmp_path / "first").rename(tmp_path / "second")
    monkeypatch.setattr("mlflow.tracking._tracking_service.utils._artifact_repos_cache", {})
    monkeypatch.setattr("barrierbench.bench.commands.ui._require_free", lambda port: None)
    monkeypatch.setattr("os.execve", lambda *server: None)
    assert cli("ui", moved)[0] == 0
    runs = Store(Study.load(moved)).runs().values()
    pages = [run.data.tags["mlflow.note.content"] for run in runs]
    assert [page.count(str(moved)) for page in pages] == [2, 2]
    assert not (tmp_path / "first").exists()


def test_a_grid_is_published_in_parts(cli, tmp_path):
    for seed in (0, 1):
        (part := tmp_path / str(seed)).mkdir()
        recording = Recording(part)
        recording.record(seed, 1, EPOCHS)
        recording.record(1 - seed, 1, 2)
        assert cli("publish", part, tmp_path / "all")[0] == 0
    metrics = pd.read_csv(tmp_path / "all" / "metrics.csv.gz")
    assert metrics.seed.tolist() == [0] * 6 + [1] * 6
    assert metrics.epoch.tolist() == WHOLE * 2
    published = {path.name for path in (tmp_path / "all").iterdir()}
    assert published == {"study.json", "metrics.csv.gz", "outcomes.json", "report"}


def test_a_run_lasts_as_long_as_its_trial_and_shows_its_mean_times(tmp_path):
    recording = Recording(tmp_path)
    recording.report(0, 1, EPOCHS, started=500)
    run = recording.run(0)
    assert (run.info.start_time, run.info.end_time) == (500, 1000 * EPOCHS)
    assert run.data.metrics["mean_time_epoch"] == np.mean(WHOLE[1:])
    assert run.data.metrics["final/reward"] == 1


def test_ui_on_a_port_that_is_taken_prints_no_links(cli, tmp_path):
    Recording(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        status, output = cli("ui", tmp_path, "--port", port)
    assert status == 2
    assert output == f"error: port {port} is taken: choose another with --port\n"
