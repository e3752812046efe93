"""Writes a report folder: metrics.csv, tables, figures, and one page with all of them."""

import base64
import datetime
import io
import warnings
from collections.abc import Iterable
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

from ..common.inputs import slug
from .answer import answer, differences_table, results_table, statistics_table
from .claims import claims_table, is_papers_grid, why_no_claims
from .costs import costs_table
from .figures import STYLE, plots
from .panels import Panels
from .reference import reference_table
from .results import Results
from .tables import (
    broken_table,
    gap_table,
    guarantee_table,
    missing_table,
    outside_table,
    parameter_tables,
    rejected_table,
)
from .timing import timing_table
from .unaided import unaided_table
from .violations import violations_table
from .writing import Table, write_csv


def write_report(results: Results, folder: Path) -> dict[str, Table]:
    """Writes the report on these results into a folder. Returns its tables, by file name."""
    for part in ("tables", "figures"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    write_csv(results.metrics, folder / "metrics.csv")
    stems = _file_stems(list(results.cells.env.unique()))
    tables = _write_tables(results, folder / "tables", stems)
    figures = _write_figures(results, folder / "figures", stems)

    template = (Path(__file__).parent / "report.html.jinja").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True).from_string(template)
    html = page.render(
        name=results.name,
        answer=answer(results),
        no_claims=why_no_claims(results),
        facts=_facts(results),
        tables=tables,
        figures=figures,
    )
    (folder / "index.html").write_text(html, encoding="utf-8")
    return tables


def _write_tables(results: Results, folder: Path, stems: dict[str, str]) -> dict[str, Table]:
    """Writes each table that the results have data for, and returns those by file name."""
    has_claims = is_papers_grid(results) and not why_no_claims(results)
    possible = {
        "differences": differences_table(results),
        "missing": missing_table(results),
        "broken": broken_table(results),
        "outside": outside_table(results),
        "rejected": rejected_table(results),
        "results": results_table(results),
        "violations": violations_table(results),
        "costs": costs_table(results),
        "reference": reference_table(results),
        "unaided": unaided_table(results),
        "claims": claims_table(results) if has_claims else None,
        "statistics": statistics_table(results),
        "guarantee": guarantee_table(results),
        "gap": gap_table(results),
        "timing": timing_table(results),
    }
    for env, parameters in parameter_tables(results):
        possible[f"parameters-{stems[env]}"] = parameters

    tables = {}
    for name, table in possible.items():
        if table is None:
            # An earlier report may have had it, as that of the missing trials.
            for suffix in ("csv", "md", "tex"):
                (folder / f"{name}.{suffix}").unlink(missing_ok=True)
        else:
            table.save(folder / name)
            tables[name] = table
    return tables


def _write_figures(results: Results, folder: Path, stems: dict[str, str]) -> list[dict[str, str]]:
    """Writes each figure, and returns what the page needs to show it."""
    figures = []
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        # A user's label may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for plot in plots(results):
            stem = f"{stems[plot.env]}-{plot.kind}" if plot.env else plot.kind
            images = _save(plot.figure, folder / f"{stem}.png")
            figures.append({"kind": plot.kind, "env": plot.env, "caption": plot.caption} | images)
    return figures


def _save(figure: Figure, path: Path) -> dict[str, str]:
    """Writes the PNG and the PDF. Returns the page's images: a wide one, and perhaps a narrow."""
    figure.savefig(path, dpi=110)
    # The layout is settled, and working it out again would double the time.
    figure.set_layout_engine("none")
    figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})
    images = {"png": path.read_bytes()}
    if isinstance(figure, Panels) and len(figure.axes) > 1:
        figure.stack()
        narrow = io.BytesIO()
        figure.savefig(narrow, dpi=130, format="png")
        images["narrow"] = narrow.getvalue()
    return {name: base64.b64encode(content).decode() for name, content in images.items()}


def _file_stems(envs: list[str]) -> dict[str, str]:
    """Returns a part of a file name for each environment, and no two that are the same."""
    stems: dict[str, str] = {}
    for position, env in enumerate(envs, 1):
        stem = slug(env)
        if stem in stems.values():
            stem = f"{stem}_{position}"
        stems[env] = stem
    return stems


def _facts(results: Results) -> dict[str, str]:
    """Returns the lines at the top of the page, on how the results were made."""
    invocations = results.invocations
    durations = [invocation["seconds"] for invocation in invocations]
    seconds = sum(duration for duration in durations if duration is not None)
    wall_time = str(datetime.timedelta(seconds=round(seconds)))
    # A run that was killed has not recorded how long it took.
    if None in durations:
        wall_time = f"over {wall_time}"
    concurrency = _listed(str(invocation["concurrency"]) for invocation in invocations)

    facts = {}
    if results.changed_modules:
        facts["Changed between trials"] = _listed(results.changed_modules)
    facts["Trials"] = f"{len(results.finished)} of {len(results.trials)} finished"
    facts["Steps"] = f"{results.summary.env_steps.sum():,.0f}"
    facts["Wall time"] = f"{wall_time}, {concurrency} at a time"
    facts["CPU"] = _listed(results.trials.cpu)
    facts["Version"] = _listed(invocation["version"] for invocation in invocations)
    facts["Commit"] = _listed(invocation["commit"] for invocation in invocations)
    return facts


def _listed(values: Iterable[str]) -> str:
    return ", ".join(sorted(set(values) - {""})) or "unknown"
