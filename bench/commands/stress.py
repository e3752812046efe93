"""`barrierbench stress`: a folder's trained policies under each kind of error, at rising sizes."""

import warnings
from pathlib import Path

import pandas as pd

from ...analysis.unaided import percent
from ...analysis.writing import write_csv
from ...common.folder_format import STRESS
from ...common.inputs import InputError, SafetyWarning
from ...envs.adapters.batches import names_system
from ..policy import load_trained
from ..records.files import locked, replacing
from ..records.study import Study
from ..stress import play_under_stress
from ..terminal import say, show_table
from .report import report


def stress(folder: Path, episodes: int, storage: str | None, tracking_uri: str | None) -> None:
    """Plays each policy for so many `episodes` under each error, and adds that to the report."""
    study = Study.load(folder)
    rows = []
    with locked(folder), warnings.catch_warnings():
        # Losing the guarantee is the point here.
        warnings.simplefilter("ignore", SafetyWarning)
        for trial in study.trials:
            if not names_system(trial.cell.system):
                say(f"Left out {trial.name}: it is not a System")
                continue
            try:
                trained = load_trained(folder, *trial.cell.labels, trial.seed, storage)
                rows += play_under_stress(trained, episodes)
                say(f"Played {trial.name}.")
            except InputError as error:
                say(f"Left out {trial.name}: {error}")
        if not rows:
            raise InputError(f"{folder} has no policy that can be put under stress")
        frame = pd.DataFrame(rows)
        with replacing(folder / STRESS) as draft:
            write_csv(frame, draft, float_format="%.6g")
    report(folder, tracking_uri)
    at_once = frame[frame.kind == "all"].groupby(["env", "algorithm", "size"], sort=False)
    table = at_once.unsafe_rate.mean().unstack(sort=False).map(percent)
    header = "Environment", "Algorithm", *(f"{size:g} × bounds" for size in table)
    show_table("Unsafe episodes under all errors at once", header, table.reset_index().to_numpy())
