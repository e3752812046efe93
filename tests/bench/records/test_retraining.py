"""`run --retrain`: which trials it plans, adopts and discards."""

import sys

import pytest
from records import EPOCHS, Recording
from support import experiment_of
from users_project import EDITED_LEARNER

from barrierbench.bench.records.checkpoints import Checkpoints
from barrierbench.bench.records.study import Study
from barrierbench.common.inputs import InputError


@pytest.fixture
def edit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    def write(edition):
        (tmp_path / "edited.py").write_text(EDITED_LEARNER.format(edition=edition))
        sys.modules.pop("edited", None)

    yield write
    sys.modules.pop("edited", None)


@pytest.mark.parametrize("has_storage", [False, True])
def test_an_interruption_at_the_very_end_retrains_nothing_twice(
    has_storage, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("barrierbench.analysis.report.plots", lambda results: ())
    first = Recording(tmp_path, seeds=0)
    first.record(0, 1, EPOCHS)
    first.study.use_storage(str(tmp_path / "storage") if has_storage else None)
    first.study.save()
    old = Checkpoints(first.study.checkpoints, first.trials[0])
    old.save(EPOCHS, {})
    Recording(tmp_path, seeds=0, retrain=["trpo"]).record(0, 1, EPOCHS)
    grid = "envs=double-integrator", "algorithms=trpo", f"epochs={EPOCHS}", "seeds=0"
    command = "run", "quick", "--out", tmp_path, *(f"--set={x}" for x in grid), "--retrain=trpo"

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("barrierbench.bench.commands.report.write_report", interrupt)
        assert cli(*command)[0] == 130
    # A copy of the folder may need what is in a storage.
    assert (old.load() is not None) == has_storage
    assert "1 done" in cli(*command, "--dry-run")[1]
    assert cli(*command)[0] == 0
    assert "0 done" in cli(*command, "--dry-run")[1]


def test_the_same_command_goes_on_with_an_interrupted_retraining(edit, tmp_path):
    def planned(**values):
        experiment = experiment_of("car", "edited:Mine", **values)
        study = Study.extended(tmp_path, experiment, retrain=["edited:Mine"])
        study.save()
        return {trial.key for trial in study.retraining}

    edit(1)
    Study.extended(tmp_path, experiment_of("car", "edited:Mine")).save()
    old = {trial.key for trial in Study.load(tmp_path).trials}
    begun = planned()
    assert begun != old
    assert planned() == begun
    assert planned(max_kl=0.01) not in (old, begun)
    assert {trial.key for trial in Study.load(tmp_path).trials} == old


def test_a_seed_that_a_retraining_dropped_is_not_deleted_once_it_is_added_again(tmp_path):
    def extended(seeds, *retrain):
        study = Study.extended(tmp_path, experiment_of("car", "trpo", seeds=seeds), retrain=retrain)
        study.save()
        return study

    extended([0])
    dropped = extended([0, 1], "trpo").retraining[1].key
    assert extended([0], "trpo").discarded == [dropped]
    assert extended([0, 1], "trpo").discarded == []


def test_a_label_that_is_not_there_and_a_seed_that_is_left_out_are_refused(tmp_path):
    Study.extended(tmp_path, experiment_of("car", "trpo", seeds=[0, 1])).save()
    with pytest.raises(InputError, match="unknown algorithm to retrain 'trp'"):
        Study.extended(tmp_path, experiment_of("car", "trpo"), retrain=["trp"])
    with pytest.raises(InputError, match="also holds car/trpo/seed-1"):
        Study.extended(tmp_path, experiment_of("car", "trpo"), retrain=["trpo"])
