"""MLflow as people use it."""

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
    assert (recording.epochs(0), recording.run(0).info.status) == (WHOLE, "FINISHED")


@pytest.mark.parametrize("deleted", [False, True])
def test_runs_that_share_a_transaction_each_end_whole(deleted, tmp_path, monkeypatch):
    recording, sizes = Recording(tmp_path), []
    database = recording.store.database
    add = database.add_metrics
    monkeypatch.setattr(database, "add_metrics", lambda runs: sizes.append(len(runs)) or add(runs))
    for seed in (0, 1):
        recording.report(seed, 1, 2)
    first, second = (recording.run(seed) for seed in (0, 1))
    # MLflow's client described the first run, and our own statements the second.
    assert second.data.params == first.data.params | {"seed": "1"}
    assert second.data.tags.keys() == first.data.tags.keys()
    if deleted:
        recording.store.client.delete_run(first.info.run_id)
    with recording.tracker._changed:
        for seed in (0, 1):
            recording.report(seed, 3, 5)
    wait_for(lambda: recording.epochs(0) == recording.epochs(1) == WHOLE[:5], "the epochs", 60)
    assert 2 in sizes
    assert [recording.run(seed).data.metrics["env_steps"] for seed in (0, 1)] == [150_000] * 2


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
    assert (late.opened(), LateTracker(Listening).opened()) == (news, None)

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
    assert (status, "restored" in output, "0 trials to run" in output) == (0, True, True)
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
        assert cli("report", part)[0] == cli("publish", part, tmp_path / "all")[0] == 0
    metrics = pd.read_csv(tmp_path / "all" / "metrics.csv.gz")
    assert (metrics.seed.tolist(), metrics.epoch.tolist()) == ([0] * 6 + [1] * 6, WHOLE * 2)
