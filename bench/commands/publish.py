"""`make publish`: add a folder's finished trials to results/. A grid can so be run in parts."""

import dataclasses
from pathlib import Path

import pandas as pd

from ...analysis.records import FINISHED, KEYS, Records
from ...analysis.report import write_report
from ...analysis.writing import read_csv, write_csv
from ...common.folder_format import STRESS
from ...common.inputs import InputError
from ...experiments.trials import Experiment, RunOptions
from ..records.old_records import upgraded_records
from ..records.results import results_of, write_summary
from ..records.study import Study
from .report import show_report


def publish(folder: Path, target: Path) -> None:
    """Adds the finished trials to `target`, and writes its report.

    A trial that is there already is replaced. One with other settings is refused.
    """
    source = Study.load(folder)
    source_records = upgraded_records(folder, None, writes=False)
    trials = [
        trial
        for trial in source.trials
        if source_records.of(trial.cell, trial.seed).status == FINISHED
    ]
    if not trials:
        raise InputError(f"{folder} has no finished trial")

    target.mkdir(parents=True, exist_ok=True)
    study = Study.extended(target, Experiment(target.name, trials, RunOptions(), None))
    # A published folder has no journals, and only their summary.
    records = Records(target, writes=False)
    for trial, published in zip(trials, study.as_stored(trials), strict=True):
        record = source_records.of(trial.cell, trial.seed)
        records.add(published.cell, published.seed, dataclasses.asdict(record))
    study.invocations += [new for new in source.invocations if new not in study.invocations]
    study.save()
    write_summary(study, results_of(study, records))
    if (folder / STRESS).exists():
        files = [file for file in (target / STRESS, folder / STRESS) if file.exists()]
        parts = [read_csv(file, KEYS[:2]) for file in files]
        rows = pd.concat(parts).drop_duplicates([*KEYS, "kind", "size"], keep="last")
        write_csv(rows, target / STRESS)
    results = results_of(study)
    show_report(results, write_report(results, target / "report"), target / "report")
