"""`make publish`: add a folder's finished trials to results/. A grid can so be run in parts."""

import dataclasses
from pathlib import Path

import pandas as pd

from ...analysis.frames import KEYS
from ...analysis.results import Results
from ...analysis.writing import read_csv, write_csv
from ...experiments.trials import Experiment, RunOptions
from ...folder_format import MANIFEST, STRESS
from ...inputs import InputError
from ..records.results import fetch, read_copies, write_copies
from ..records.study import Study
from .report import report_on, store_of


def publish(folder: Path, target: Path) -> None:
    """Adds the finished trials to `target`, and writes its report.

    A trial that is there already is replaced. One with other settings is refused.
    """
    source = Study.load(folder)
    source.reach_tracking(None)
    # The store comes first, since the folder's copies lack an interrupted run's last trials.
    store = store_of(source)
    metrics, outcomes = fetch(source, store, store.runs()) if store else read_copies(source)
    outcomes = {key: value for key, value in outcomes.items() if value["status"] == "FINISHED"}
    if not (trials := [trial for trial in source.trials if trial.key in outcomes]):
        raise InputError(f"{folder} has no finished trial")
    finished = pd.DataFrame([(*trial.cell.labels, trial.seed) for trial in trials], columns=KEYS)
    metrics = finished.merge(metrics)

    target.mkdir(parents=True, exist_ok=True)
    study = Study.extended(target, Experiment(target.name, trials, RunOptions(), None))
    stored = zip(study.as_stored(trials), trials, strict=True)
    outcomes = {here.key: outcomes[there.key] for here, there in stored}
    if (target / MANIFEST).exists():
        earlier, earlier_outcomes = read_copies(study)
        metrics = pd.concat([earlier, metrics]).drop_duplicates([*KEYS, "epoch"], keep="last")
        outcomes = earlier_outcomes | outcomes
    new = [invocation for invocation in source.invocations if invocation not in study.invocations]
    study = dataclasses.replace(study, invocations=study.invocations + new)
    study.save()
    write_copies(study, Results.tidy(metrics), outcomes)
    if (folder / STRESS).exists():
        parts = [read_csv(p / STRESS, KEYS[:2]) for p in (target, folder) if (p / STRESS).exists()]
        rows = pd.concat(parts).drop_duplicates([*KEYS, "kind", "size"], keep="last")
        write_csv(rows, target / STRESS)
    report_on(study, None)
