"""`barrierbench run --dry-run`: the trials, and how far each has come. Writes nothing."""

from ..records.request import Request
from ..records.starts import read_starts
from ..records.study import DATABASE
from ..terminal import show_table


def dry_run(request: Request) -> None:
    trials, folder, study = request.experiment.trials, request.folder, request.study()
    read_starts(study, trials)
    states = dict.fromkeys((trial.key for trial in trials), "to do")
    if study.invocations and (study.tracking_uri or (folder / DATABASE).exists()):
        from ..records.mlflow_store import Store, is_finished, logged_epochs

        runs = Store(study).runs()
        for trial in trials:
            if run := runs.get(trial.key):
                word = "failed" if run.info.status == "FAILED" else "unfinished"
                partly = f"{word} after epoch {logged_epochs(run, trial)}"
                states[trial.key] = "done" if is_finished(run, trial) else partly
    show_table(
        f"{len(states)} trials in {folder}, {list(states.values()).count('done')} done",
        ("env", "algorithm", "seed", "epochs", "steps_per_epoch", "state"),
        (
            (*t.cell.labels, t.seed, t.epochs, t.cell.settings["steps_per_epoch"], states[t.key])
            for t in trials
        ),
    )
