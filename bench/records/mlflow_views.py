"""What MLflow shows first: a table and charts for each environment, and descriptions with links.

MLflow keeps a view, and a description, in a tag.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any, Literal
from urllib.parse import urlencode

from ...common.secrets import public, within
from ...experiments.trials import Trial
from .mlflow_store import Run, Store, mlflow

_CHARTS = ("episode_reward", "episode_cost", "unsafe_episodes")
_COLUMNS = ("final/reward", "unsafe_episodes", "final/cost")
_TRAINING = {"workflowType": "machine_learning"}
"""Otherwise a page opens among those for language models."""
_NOTE = "mlflow.note.content"
_OUR_NOTE = "barrierbench.note"
"""A copy of the description as we wrote it, by which an edit of the user's shows."""
_LONGEST_TAG = 5000


def save_views(store: Store, mode: Literal["TABLE", "CHART"] = "TABLE") -> dict[str, str]:
    """Saves a view for each environment. Returns their links, from the root of the UI."""
    links = {}
    tags = store.client.get_experiment(store.experiment_id).tags
    cells = dict.fromkeys(trial.cell.labels for trial in store.study.trials)
    for env in dict.fromkeys(env for env, _ in cells):
        algorithms = [algorithm for own_env, algorithm in cells if own_env == env]
        key = hashlib.sha256(env.encode()).hexdigest()[:16]
        tag = f"mlflow.sharedViewState.{key}"
        view = json.dumps(_view(env, algorithms))
        if len(view) > _LONGEST_TAG:
            view = json.dumps(_view(env, []))
        if tags.get(tag) != view:
            store.client.set_experiment_tag(store.experiment_id, tag, view)
        query = {"viewStateShareKey": key, "compareRunsMode": mode} | _TRAINING
        links[env] = f"#/experiments/{store.experiment_id}/runs?{urlencode(query)}"
    return links


def describe_experiment(store: Store, answer: list[str], report_run: str) -> None:
    """Gives the result, and links the rest, unless the user has written a description."""
    tables = save_views(store)
    charts = save_views(store, "CHART")
    result = " ".join(map(_as_text, answer))[: _LONGEST_TAG // 2]
    note = f"{result} {_report_link(store, report_run)}"
    for env in tables:
        links = f"{_as_text(env)}: [table]({tables[env]}), [curves]({charts[env]})."
        longer = f"{note} {links}"
        if len(longer) <= _LONGEST_TAG:
            note = longer
    tags = store.client.get_experiment(store.experiment_id).tags
    if _is_ours(tags):
        for tag in (_NOTE, _OUR_NOTE):
            store.client.set_experiment_tag(store.experiment_id, tag, note)


def describe_runs(store: Store, runs: dict[str, Run], report_run: str) -> None:
    """Says on each run's page where its report and its policy are now."""
    for trial in store.study.trials:
        run = runs.get(trial.key)
        note = _note_of(store, trial, report_run)
        if run and _is_ours(run.data.tags) and run.data.tags.get(_NOTE) != note:
            tags = [mlflow.entities.RunTag(tag, note) for tag in (_NOTE, _OUR_NOTE)]
            store.client.log_batch(run.info.run_id, tags=tags, synchronous=True)


def _note_of(store: Store, trial: Trial, report_run: str) -> str:
    study = store.study
    place = public(within(study.checkpoints, trial.key))
    # An indented block of code shows any label or path as it is.
    lines = [f"# Its checkpoints are in {place!r}."]
    if not trial.cell.is_native:
        arguments = map(repr, (str(study.folder.resolve()), *trial.cell.labels))
        lines.append("from barrierbench.bench import load_policy")
        lines.append(f"policy = load_policy({', '.join(arguments)}, seed={trial.seed})")
    return "\n    ".join([f"{_report_link(store, report_run)}\n", *lines])


def _report_link(store: Store, report_run: str) -> str:
    report = f"#/experiments/{store.experiment_id}/runs/{report_run}/artifacts/report/index.html"
    return f"[Open the report]({report}?{urlencode(_TRAINING)})."


def _is_ours(tags: Mapping[str, str]) -> bool:
    """Returns whether the description is missing, or is still the one that we wrote."""
    written = tags.get(_NOTE)
    of_format_1 = r"\[Open the report\]\S+, an artifact of the first run\."
    return written in (None, tags.get(_OUR_NOTE)) or bool(re.fullmatch(of_format_1, str(written)))


def _as_text(label: str) -> str:
    """Escapes whatever Markdown would read as markup."""
    return re.sub(r"[^\w ,%-]|_", lambda found: f"&#{ord(found[0])};", label)


def _view(env: str, algorithms: list[str]) -> dict[str, Any]:
    """Returns the state of MLflow's page that compares the algorithms on one environment."""
    charts = [
        {
            "uuid": metric,
            "type": "LINE",
            "metricKey": metric,
            "metricSectionId": "first",
            "runsCountToCompare": 100,
            "isGenerated": False,
            "deleted": False,
            "xAxisKey": "step",
            "lineSmoothness": 0,
            "scaleType": "linear",
        }
        for metric in _CHARTS
    ]
    section = {"uuid": "first", "name": "Reward, cost and unsafe episodes", "display": True}
    columns = [f"metrics.`{metric}`" for metric in _COLUMNS]
    return {
        "searchFilter": _only(env),
        "groupBy": {
            "aggregateFunction": "average",
            "groupByKeys": [{"mode": "param", "groupByData": "algorithm"}],
        },
        # One row for each algorithm, so that all of them fit on the first screen.
        "groupsExpanded": {f"param.algorithm.{algorithm}": False for algorithm in algorithms},
        "orderByKey": columns[0],
        "orderByAsc": False,
        "selectedColumns": columns,
        "columnOrder": columns,
        "columnWidths": dict.fromkeys(columns, 140),
        "runsHiddenMode": "SHOW_ALL",
        "compareRunCharts": charts,
        "compareRunSections": [section | {"isReordered": True, "isGenerated": False, "columns": 1}],
        "isAccordionReordered": True,
    }


def _only(env: str) -> str:
    """Returns a filter for one environment. MLflow has no escapes, so a quote is a wildcard."""
    pattern = re.sub(r"['\"`\\%]", "_", env)
    comparison = "=" if pattern == env else "LIKE"
    return f"tags.env {comparison} '{pattern}'"
