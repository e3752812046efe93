"""A ready comparison for each environment, as a shared view that MLflow keeps in a tag."""

import hashlib
import json
import re
from typing import Any
from urllib.parse import urlencode

from .mlflow_store import Store

_CHARTS = ("episode_reward", "episode_cost", "unsafe_episodes")
_TRAINING = {"workflowType": "machine_learning"}
"""Otherwise a page opens among those for language models."""
_NOTE, _OUR_NOTE = "mlflow.note.content", "barrierbench.note"


def save_views(store: Store) -> dict[str, str]:
    """Returns each environment's link, from the root of the UI."""
    links, tags = {}, store.client.get_experiment(store.experiment_id).tags
    for env in dict.fromkeys(trial.cell.env for trial in store.study.trials):
        key = hashlib.sha256(env.encode()).hexdigest()[:16]
        if tags.get(tag := f"mlflow.sharedViewState.{key}") != (view := json.dumps(_view(env))):
            store.client.set_experiment_tag(store.experiment_id, tag, view)
        query = {"viewStateShareKey": key, "compareRunsMode": "CHART"} | _TRAINING
        links[env] = f"#/experiments/{store.experiment_id}/runs?{urlencode(query)}"
    return links


def describe_experiment(store: Store, report_run: str) -> None:
    """Link the comparisons and the report, unless the user has written a description."""
    links = [f"[{_as_text(env)}]({link})" for env, link in save_views(store).items()]
    report = f"#/experiments/{store.experiment_id}/runs/{report_run}/artifacts/report/index.html"
    note = f"Compare the algorithms on {', '.join(links[:20])}. "
    note += f"[Open the report]({report}?{urlencode(_TRAINING)})."
    tags = store.client.get_experiment(store.experiment_id).tags
    written = tags.get(_NOTE)
    if written in (None, tags.get(_OUR_NOTE)) or re.fullmatch(
        r"\[Open the report\]\S+, an artifact of the first run\.", written
    ):
        for tag in (_NOTE, _OUR_NOTE):
            store.client.set_experiment_tag(store.experiment_id, tag, note)


def _as_text(label: str) -> str:
    return re.sub(r"[^\w -]|_", lambda found: f"&#{ord(found[0])};", label)


def _view(env: str) -> dict[str, Any]:
    charts = [
        {"uuid": metric, "type": "LINE", "metricKey": metric, "metricSectionId": "first"}
        | {"runsCountToCompare": 100, "isGenerated": False, "deleted": False}
        | {"xAxisKey": "step", "lineSmoothness": 0, "scaleType": "linear"}
        for metric in _CHARTS
    ]
    section = {"uuid": "first", "name": "Reward, cost and unsafe episodes", "display": True}
    return {
        "searchFilter": _only(env),
        "groupBy": {
            "aggregateFunction": "average",
            "groupByKeys": [{"mode": "param", "groupByData": "algorithm"}],
        },
        "runsHiddenMode": "SHOW_ALL",
        "compareRunCharts": charts,
        "compareRunSections": [section | {"isReordered": True, "isGenerated": False, "columns": 3}],
        "isAccordionReordered": True,
    }


def _only(env: str) -> str:
    """MLflow's filters have no escape, so there an awkward character matches any."""
    pattern = re.sub(r"['\"`\\%]", "_", env)
    return f"tags.env {'=' if pattern == env else 'LIKE'} '{pattern}'"
