"""`barrierbench run --dry-run`: the trials, and how far each has come. Writes nothing."""

from ...analysis.records import FAILED, FINISHED, Record
from ...experiments.trials import Trial
from ..cluster.capacity import require_memory
from ..records.old_records import upgraded_records
from ..records.request import Request
from ..records.starts import read_starts
from ..terminal import say, show_table


def dry_run(request: Request, trains_here: bool) -> None:
    """Lists the trials. With `trains_here`, they must also fit into this machine's memory."""
    folder = request.folder
    plan = request.plan()
    trials = plan.experiment.trials
    for note in plan.notes:
        say(note)
    read_starts(plan.study, trials)
    records = upgraded_records(folder, request.tracking_uri, writes=False)
    states = {trial.key: _state(records.of(trial.cell, trial.seed)) for trial in trials}
    if trains_here:
        require_memory(trial.cell for trial in trials if states[trial.key] != "done")
    done = list(states.values()).count("done")
    show_table(
        f"{len(states)} trials in {folder}, {done} done",
        ("env", "algorithm", "override", "seed", "epochs", "steps_per_epoch", "state"),
        (_row(trial, states[trial.key]) for trial in trials),
    )
    for key, labels in request.experiment.unreached.items():
        say(f"{key} does not reach {', '.join(labels)}.")


def _state(record: Record) -> str:
    if not record.status:
        return "to do"
    if record.status == FINISHED:
        return "done"
    word = "failed" if record.status == FAILED else "unfinished"
    return f"{word} after epoch {len(record.rows)}"


def _row(trial: Trial, state: str) -> tuple[object, ...]:
    cell = trial.cell
    override = cell.override.name if cell.override else "none"
    return *cell.labels, override, trial.seed, trial.epochs, cell.settings["steps_per_epoch"], state
