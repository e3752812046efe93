"""Whose a checkpoint is, and which ones are kept."""

import dataclasses
import shutil

import pytest
from support import experiment_of, trial_of

from barrierbench.bench.records.checkpoints import Checkpoints
from barrierbench.bench.records.study import Study
from barrierbench.common.inputs import InputError


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:300], lambda b: b[:250] + b"x" + b[251:]]
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path, damage):
    checkpoints = Checkpoints(tmp_path.as_uri(), trial := trial_of("car", "trpo"))
    for epoch in (1, 2, 3):
        checkpoints.save(epoch, {0: [epoch, 2**100, None], "text": "é" * 100})
    older, newest = sorted((tmp_path / trial.key).iterdir())
    newest.write_bytes(damage(newest.read_bytes()))
    assert checkpoints.load().items() > {"text": "é" * 100}.items()
    assert checkpoints.load()[0] == [2, 2**100, None]
    older.unlink()
    assert checkpoints.load() is None


def test_a_worker_that_was_cut_off_deletes_no_newer_checkpoint(tmp_path):
    late, successor = (Checkpoints(str(tmp_path), trial_of("car", "trpo")) for _ in range(2))
    for epoch in (8, 9):
        successor.save(epoch, {"epoch": epoch})
    late.save(3, {"epoch": 3})
    assert successor.load()["epoch"] == 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_kl": 0.5}, "max_kl = 0.02, and car/trpo/seed-0 has max_kl = 0.5"),
        ({"headway": 1}, "headway = 1.8"),
        ({"max_episode_steps": 5}, "max_episode_steps = None"),
        ({"algorithms": "{name: lag, label: trpo}"}, "method = trpo"),
        ({"seeds": 1}, "seed = 0"),
    ],
)
def test_a_checkpoint_is_not_taken_for_a_trial_with_other_settings(change, message, tmp_path):
    first, other = trial_of("car", "trpo"), trial_of("car", "trpo", **change)
    Checkpoints(str(tmp_path), first).save(1, {})
    (tmp_path / first.key).rename(tmp_path / other.key)
    with pytest.raises(InputError, match=f"was made with {message}"):
        Checkpoints(str(tmp_path), other).load()


@pytest.mark.parametrize(
    ("anneal", "epochs", "taken"), [(False, 9, 5), (False, 5, 4), (True, 9, 0)]
)
def test_one_for_another_length_is_taken_if_this_length_would_have_made_it(
    anneal, epochs, taken, tmp_path
):
    longer = Checkpoints(str(tmp_path), trial_of("car", "ppo", anneal=anneal, epochs=20))
    for epoch in (4, 5):
        longer.save(epoch, {"epoch": epoch})
    shorter = Checkpoints(str(tmp_path), trial_of("car", "ppo", anneal=anneal, epochs=epochs))
    assert (shorter.load() or {"epoch": 0})["epoch"] == taken


def test_the_end_of_an_earlier_length_and_what_lies_beyond_the_present_one_are_kept(tmp_path):
    trial = trial_of("car", "trpo", epochs=20)
    longer = dataclasses.replace(trial, cell=dataclasses.replace(trial.cell, earlier_epochs=[2]))
    for epoch in range(1, 10):
        Checkpoints(str(tmp_path), longer).save(epoch, {})
    shorter = dataclasses.replace(longer, cell=trial_of("car", "trpo", epochs=3).cell)
    Checkpoints(str(tmp_path), shorter).save(3, {})
    assert [int(path.stem[-1]) for path in sorted(tmp_path.glob("*/*"))] == [2, 3, 8, 9]


def test_copies_of_a_folder_share_a_storage_and_never_see_or_delete_each_other_s_work(tmp_path):
    def go_on(name, epochs):
        (tmp_path / name).mkdir(exist_ok=True)
        study = Study.extended(tmp_path / name, experiment_of("car", "trpo"))
        study.use_storage(str(tmp_path / "storage"))
        study.add_writer()
        study.save()
        checkpoints = Checkpoints(study.checkpoints, study.trials[0], study.writers)
        found = checkpoints.load()
        for epoch in epochs:
            checkpoints.save(epoch, {"by": f"{name} {epoch}"})
        return found and found["by"]

    assert go_on("a", [1, 2]) is None
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    assert go_on("a", range(3, 10)) == "a 2"
    assert go_on("b", [3, 4, 5]) == "a 2"
    assert go_on("a", []) == "a 9"
    assert go_on("b", []) == "b 5"
