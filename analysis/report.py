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
    """Returns the tables, by file name."""
    for part in ("tables", "figures"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    write_csv(results.metrics, folder / "metrics.csv")
    stems = _file_stems(list(results.cells.env.unique()))

    no_claims = why_no_claims(results)
    candidates = {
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
        "claims": claims_table(results) if is_papers_grid(results) and not no_claims else None,
        "statistics": statistics_table(results),
        "guarantee": guarantee_table(results),
        "gap": gap_table(results),
        "timing": timing_table(results),
        **{f"parameters-{stems[env]}": table for env, table in parameter_tables(results)},
    }
    tables = {name: table for name, table in candidates.items() if table}
    for name, table in candidates.items():
        if table:
            table.save(folder / "tables" / name)
        else:
            for suffix in ("csv", "md", "tex"):
                (folder / "tables" / f"{name}.{suffix}").unlink(missing_ok=True)

    figures = []
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for plot in plots(results):
            stem = f"{stems[plot.env]}-{plot.kind}" if plot.env else plot.kind
            path = folder / "figures" / f"{stem}.png"
            about = {"kind": plot.kind, "env": plot.env, "caption": plot.caption}
            figures.append(about | _save(plot.figure, path))

    template = (Path(__file__).parent / "report.html.jinja").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True).from_string(template)
    html = page.render(
        name=results.name,
        answer=answer(results),
        no_claims=no_claims,
        facts=_facts(results),
        tables=tables,
        figures=figures,
    )
    (folder / "index.html").write_text(html, encoding="utf-8")
    return tables


def _save(figure: Figure, path: Path) -> dict[str, str]:
    """Writes the PNG and the PDF. Returns the page's images: a wide one, and perhaps a narrow."""
    figure.savefig(path, dpi=110)
    # The layout is settled, and working it out again would double the time.
    figure.set_layout_engine("none")
    figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})
    images = {"png": path.read_bytes()}
    if isinstance(figure, Panels) and len(figure.axes) > 1:
        figure.stack()
        figure.savefig(narrow := io.BytesIO(), dpi=130, format="png")
        images["narrow"] = narrow.getvalue()
    return {name: base64.b64encode(content).decode() for name, content in images.items()}


def _file_stems(envs: list[str]) -> dict[str, str]:
    stems: dict[str, str] = {}
    for env in envs:
        stem = slug(env)
        stems[env] = f"{stem}_{len(stems) + 1}" if stem in stems.values() else stem
    return stems


def _facts(results: Results) -> dict[str, str]:
    def listed(values: Iterable[str]) -> str:
        return ", ".join(sorted(set(values) - {""})) or "unknown"

    invocations = results.invocations
    seconds = sum(invocation["seconds"] or 0 for invocation in invocations)
    wall_time = str(datetime.timedelta(seconds=round(seconds)))
    if any(invocation["seconds"] is None for invocation in invocations):
        wall_time = f"over {wall_time}"
    at_once = listed(str(invocation["concurrency"]) for invocation in invocations)
    changed = {"Changed between trials": listed(results.changed_modules)}
    return (changed if results.changed_modules else {}) | {
        "Trials": f"{len(results.finished)} of {len(results.trials)} finished",
        "Steps": f"{results.summary.env_steps.sum():,.0f}",
        "Wall time": f"{wall_time}, {at_once} at a time",
        "CPU": listed(results.trials.cpu),
        "Version": listed(invocation["version"] for invocation in invocations),
        "Commit": listed(invocation["commit"] for invocation in invocations),
    }
