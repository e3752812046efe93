"""MLflow as people use it."""

import socket

import numpy as np
import pandas as pd
import pytest
from records import EPOCHS, ODD, Recording
from support import wait_for

from barrierbench.bench.records.late_tracker import LateTracker
from barrierbench.bench.records.update import Update
from barrierbench.inputs import InputError

WHOLE = list(range(1, EPOCHS + 1))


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
    if what != "finished run":
        recording.report(0, 4, EPOCHS)
    assert recording.tracker.close(60) == []
    assert recording.epochs(0) == WHOLE
    assert recording.run(0).info.status == "FINISHED"


def test_updates_that_wait_together_are_all_recorded(tmp_path):
    recording = Recording(tmp_path)
    with recording.tracker._changed:
        for first, last in (1, 2), (2, 4), (5, EPOCHS):
            recording.report(0, first, last)
            recording.report(1, first, last)
    assert recording.tracker.close(60) == []
    assert recording.epochs(0) == recording.epochs(1) == WHOLE
    logged = recording.store.client.get_metric_history(recording.run(0).info.run_id, "env_steps")
    assert len(logged) == EPOCHS


def test_a_store_whose_making_is_interrupted_is_not_left_behind(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("mlflow.store.db.utils._upgrade_db", lambda engine: 1 / 0)
        with pytest.raises(InputError, match="cannot use MLflow"):
            Recording(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["study.json"]


def test_news_waits_in_order_for_the_first_epoch_and_a_store_that_fails_stops_the_run():
    class Listening(list):
        put = list.append

    late, news = LateTracker(Listening), [Update(n, [{"epoch": 1}] * (n > 1)) for n in range(5)]
    for update in news:
        late.put(update)
    assert late.opened() == news
    assert (LateTracker(Listening).opened()) is None

    failing = LateTracker(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        wait_for(lambda: failing.put(news[-1]), "the error", 10)


def test_a_deleted_experiment_does_not_block_its_folder_and_infinity_comes_back(cli, tmp_path):
    recording = Recording(tmp_path)
    for seed in (0, 1):
        recording.report(seed, 1, EPOCHS)
    recording.tracker.close(60)
    recording.store.client.delete_experiment(recording.store.experiment_id)
    assert "`run` restores them" in cli("report", tmp_path)[1]

    grid = "envs=double-integrator", "algorithms=trpo", f"epochs={EPOCHS}"
    status, output = cli("run", "quick", "--out", tmp_path, *(f"--set={value}" for value in grid))
    assert status == 0
    assert "restored" in output
    assert "0 trials to run" in output
    for file in ("report/metrics.csv", "metrics.csv.gz"):
        np.testing.assert_array_equal(pd.read_csv(tmp_path / file).odd, ODD * 2)


def test_a_record_that_is_refused_for_good_holds_up_no_other(tmp_path):
    recording = Recording(tmp_path)
    recording.report(0, 1, EPOCHS, {"not a name (%)": 1})
    recording.report(1, 1, EPOCHS)
    assert recording.tracker.close(60) == recording.study.trials[:1]
    assert recording.epochs(1) == WHOLE
    (warning,) = recording.said
    assert "refuses double-integrator/trpo/seed-0" in warning


def test_a_grid_is_published_in_parts(cli, tmp_path):
    for seed in (0, 1):
        (part := tmp_path / str(seed)).mkdir()
        recording = Recording(part)
        recording.report(seed, 1, EPOCHS)
        recording.report(1 - seed, 1, 2)
        recording.tracker.close(60)
        assert cli("publish", part, tmp_path / "all")[0] == 0
    metrics = pd.read_csv(tmp_path / "all" / "metrics.csv.gz")
    assert metrics.seed.tolist() == [0] * 6 + [1] * 6
    assert metrics.epoch.tolist() == WHOLE * 2


def test_a_run_lasts_as_long_as_its_trial_and_shows_its_mean_times(tmp_path):
    recording = Recording(tmp_path)
    recording.report(0, 1, EPOCHS, started=1000, reached=10_000, means={"mean_time_epoch": 1.5})
    recording.tracker.close(60)
    run = recording.run(0)
    assert run.info.start_time == 1000
    assert run.info.end_time == 10_000
    assert run.data.metrics["mean_time_epoch"] == 1.5
    assert "mean_time_epoch" not in recording.store.history(run)


@pytest.mark.parametrize("whole_epochs", [0, 3])
def test_a_report_leaves_out_an_epoch_that_is_half_written(whole_epochs, cli, tmp_path):
    recording = Recording(tmp_path)
    recording.report(0, 1, EPOCHS)
    recording.tracker.put(Update(recording.study.trials[1], []))
    if whole_epochs:
        recording.report(1, 1, whole_epochs)
    recording.tracker.close(60)
    run = recording.store.runs()[recording.study.trials[1].key]
    recording.store.client.log_metric(run.info.run_id, "episode_cost", 0, step=whole_epochs + 1)
    assert cli("report", tmp_path)[0] == 0
    metrics = pd.read_csv(tmp_path / "metrics.csv.gz")
    assert metrics.epoch.tolist() == WHOLE + WHOLE[:whole_epochs]


def test_a_history_leaves_out_epochs_that_arrive_after_its_run_was_listed(tmp_path):
    recording = Recording(tmp_path)
    recording.report(0, 1, 3)
    listed = recording.run(0)
    recording.report(0, 4, EPOCHS)
    recording.tracker.close(60)
    assert recording.store.history(listed).epoch.tolist() == [1, 2, 3]


def test_ui_on_a_port_that_is_taken_prints_no_links(cli, tmp_path):
    Recording(tmp_path).tracker.close(60)
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        status, output = cli("ui", tmp_path, "--port", port)
    assert status == 2
    assert output == f"error: port {port} is taken: choose another with --port\n"
