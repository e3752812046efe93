"""`barrierbench compare`: one report over several folders."""

from pathlib import Path

from ...analysis.joining import joined
from ...analysis.report import write_report
from ...common.folder_format import MANIFEST
from ...common.inputs import InputError
from ..records.old_records import upgraded_records
from ..records.results import results_of
from ..records.study import Study
from .report import show_report


def compare(folders: list[Path], out: Path) -> None:
    """Writes one report on all the folders into `out`, and changes none of them."""
    if len({folder.resolve() for folder in folders}) != len(folders) or len(folders) < 2:
        raise InputError("name two or more different output folders")
    is_a_report = any(out.resolve() == folder.resolve() / "report" for folder in folders)
    if (out / MANIFEST).exists() or is_a_report:
        raise InputError(f"{out} belongs to an output folder of `run`: choose another --out")
    if out.exists() and not (out.is_dir() and _has_room(out)):
        raise InputError(f"{out} holds other files than a report: choose another --out")
    by_folder = {}
    for folder in folders:
        study = Study.load(folder)
        by_folder[str(folder)] = results_of(study, upgraded_records(folder, None, writes=False))
    results = joined(by_folder)
    show_report(results, write_report(results, out), out)


def _has_room(out: Path) -> bool:
    """Returns whether a report in this folder would overwrite nothing but an earlier one."""
    is_taken = any((out / name).exists() for name in ("index.html", "metrics.csv", "tables"))
    return not is_taken or (out / "tables" / "results.tex").exists()
