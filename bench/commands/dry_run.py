"""`barrierbench run --dry-run`: the trials, and how far each has come. Writes nothing."""

from ...experiments.trials import Trial
from ...folder_format import DATABASE
from ..records.request import Request
from ..records.starts import read_starts
from ..terminal import say, show_table


def dry_run(request: Request) -> None:
    folder = request.folder
    study = request.study()
    trials = request.experiment_in(study).trials
    for sentence in request.what_is_replaced(study):
        say(sentence)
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
        ("env", "algorithm", "override", "seed", "epochs", "steps_per_epoch", "state"),
        (_row(trial, states[trial.key]) for trial in trials),
    )
    for key, labels in request.experiment.unreached.items():
        say(f"{key} does not reach {', '.join(labels)}.")


def _row(trial: Trial, state: str) -> tuple[object, ...]:
    cell = trial.cell
    override = cell.override.name if cell.override else "none"
    return *cell.labels, override, trial.seed, trial.epochs, cell.settings["steps_per_epoch"], state
