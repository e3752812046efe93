"""A trial's journal, and the summary that stands in for it."""

import shutil

import pandas as pd
import pytest
from records import made_up_rows
from support import ROOT, trial_of

from barrierbench.analysis.records import Records, epochs_frame, tidy
from barrierbench.bench.records.study import Study


def cell_of(epochs):
    return trial_of("car", "trpo", epochs=epochs).cell


def add(folder, cell, first, last, status="RUNNING", **extra):
    rows = [row | {"odd": 0} | extra for row in made_up_rows(first, last)]
    Records(folder).add(cell, 0, {"rows": rows, "status": status})


def state(folder, cell):
    record = Records(folder).of(cell, 0)
    return record.status, len(record.rows)


def test_a_torn_line_loses_only_its_own_epochs_until_they_are_reported_again(tmp_path):
    cell = cell_of(6)
    assert state(tmp_path, cell) == ("", 0)
    add(tmp_path, cell, 1, 2)
    add(tmp_path, cell, 3, 4)
    (journal,) = (tmp_path / "trials").iterdir()
    journal.write_bytes(journal.read_bytes()[:-30])
    assert state(tmp_path, cell) == ("KILLED", 2)
    add(tmp_path, cell, 5, 6, "FINISHED")
    assert state(tmp_path, cell) == ("KILLED", 2)
    add(tmp_path, cell, 1, 6, "FINISHED")
    assert state(tmp_path, cell) == ("FINISHED", 6)
    assert journal.read_text().count('"epoch": 1,') == 1


@pytest.mark.parametrize(
    ("epochs", "expected"), [(2, ("FINISHED", 2)), (4, ("KILLED", 3)), (20, ("KILLED", 5))]
)
def test_a_trial_has_finished_only_at_a_length_at_which_it_ended(epochs, expected, tmp_path):
    add(tmp_path, cell_of(2), 1, 2, "FINISHED", aided_reward=3)
    add(tmp_path, cell_of(20), 1, 5)
    assert state(tmp_path, cell_of(epochs)) == expected
    second_epoch = Records(tmp_path).of(cell_of(epochs), 0).rows[1]
    assert ("aided_reward" in second_epoch) == (epochs == 2)


@pytest.mark.parametrize("epochs", [50, 100, 150])
def test_a_summary_gives_the_same_frame_as_the_record_that_is_made_from_it(epochs):
    folder = ROOT / "results" / "timing"
    cell = Study.load(folder).trials[0].cell
    cell.learner.values["epochs"] = epochs
    records = Records(folder)
    expected = tidy([epochs_frame(cell, 0, records.of(cell, 0))]).dropna(axis=1, how="all")
    found = tidy([records.epochs_of(cell, 0)]).dropna(axis=1, how="all")
    pd.testing.assert_frame_equal(found, expected)


def test_a_trial_that_has_only_a_summary_keeps_its_epochs_when_it_goes_on(tmp_path):
    folder = shutil.copytree(ROOT / "results" / "timing", tmp_path / "timing")
    cell = Study.load(folder).trials[0].cell
    before = Records(folder).of(cell, 0)
    assert (before.status, len(before.rows)) == ("FINISHED", 100)
    Records(folder).add(cell, 0, {"rows": [], "status": "RUNNING"})
    (folder / "metrics.csv.gz").unlink()
    assert Records(folder).of(cell, 0) == before
