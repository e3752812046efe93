"""`run --retrain` after edits of a learner, with real training and a real store."""

from types import SimpleNamespace

import pandas as pd
import pytest
from support import started
from users_project import EDITED_LEARNER

from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study

EXPERIMENT = """
envs: [double-integrator]
algorithms: [trpo, {name: "edited:Mine", label: mine}]
seeds: [0]
epochs: 2
steps_per_epoch: 200
num_envs: 2
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The outcome of `run` after each edit, in turn."""
    work = tmp_path_factory.mktemp("edits")
    (work / "study.yaml").write_text(EXPERIMENT)

    def run(edition, *flags, comment=""):
        (work / "edited.py").write_text(EDITED_LEARNER.format(edition=edition) + comment)
        (work / "log").unlink(missing_ok=True)
        command = ["barrierbench", "run", "study.yaml", "--out", "out", *flags]
        with started(command, work / "log", cwd=work, env={"PYTHONDONTWRITEBYTECODE": "1"}) as job:
            status = job.wait(400)
        metrics = pd.read_csv(work / "out" / "metrics.csv.gz").set_index("algorithm")
        return SimpleNamespace(status=status, output=(work / "log").read_text(), metrics=metrics)

    return SimpleNamespace(
        out=work / "out",
        first=run(1),
        commented=run(1, comment="# Only a comment."),
        unasked=run("1 / 0"),
        failed=run("1 / 0", "--retrain", "mine"),
        mended=run(2, "--retrain", "mine"),
        again=run(2),
    )


def test_a_comment_is_no_change(runs):
    assert runs.first.status == 0
    assert "0 trials to run" in runs.commented.output


def test_an_edit_is_refused_with_the_flag_that_retrains(runs):
    assert "or --retrain mine to replace them" in runs.unasked.output


def test_a_retraining_that_fails_loses_nothing(runs):
    assert runs.failed.status == 1
    pd.testing.assert_frame_equal(runs.failed.metrics, runs.first.metrics)


def test_only_that_learner_is_trained_again(runs):
    mended = runs.mended
    assert mended.status == 0
    assert "Retraining replaces the 1 trials of mine on double-integrator" in mended.output
    assert mended.metrics.loc["mine", "edition"].tolist() == [2, 2]
    pd.testing.assert_frame_equal(mended.metrics.loc["trpo"], runs.first.metrics.loc["trpo"])


def test_nothing_is_left_of_the_old_trials(runs):
    study = Study.load(runs.out)
    keys = {trial.key for trial in study.trials}
    assert Store(study).runs().keys() == keys
    assert {path.name for path in (runs.out / "checkpoints").glob("double*")} == keys
    assert {path.stem for path in (runs.out / "trials").iterdir()} == keys


def test_the_new_trials_count_as_done(runs):
    assert "0 trials to run" in runs.again.output
