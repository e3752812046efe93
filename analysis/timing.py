"""The paper's timing table, with our times beside its own."""

from collections.abc import Iterable
from math import isnan, nan
from typing import NamedTuple

import pandas as pd

from .names import shown
from .results import Results, rows_of_cell
from .writing import MISSING, Symbol, Table, number, text_columns

_PAPER_CPU = "Intel Core i7-8700"
_PAPER_COLUMNS = [
    ("fixed-wing", "bf-lag"),
    ("fixed-wing", "bf-single"),
    ("car", "bf-lag"),
    ("car", "bf-single"),
]


class _Row(NamedTuple):
    component: str
    symbol: str
    """The paper's name for it, unless that is in words."""
    metric: str
    """Our metric. The sums of the two phases are called `data` and `training` here."""
    paper: tuple[float, float, float, float]
    """The seconds that Squires, Odom and Kira (2025) report for each of `_PAPER_COLUMNS`."""


_DATA_ROWS = [
    _Row("the policy", "û", "time_policy", (9.3, 9.1, 9.3, 9.1)),
    _Row("the constraint, with the search", "c_h", "time_constraint", (10.2, 1.1, 33.3, 4.4)),
    _Row("environment step", "", "time_env_step", (4.6, 4.5, 3.9, 3.9)),
    _Row("the barrier", "h", "time_barrier", (0.5, 0.5, 3.4, 3.3)),
    _Row("the proposal network", "u_φ", "time_proposal", (3.2, nan, 2.3, nan)),
    _Row("the backup controller", "ũ", "time_evasive", (0.5, 0.1, 0.7, 0.3)),
]
_TRAINING_ROWS = [
    _Row(
        "the Lagrangian's gradient", "L backward", "time_lagrangian_backward", (0.9, nan, 11.9, nan)
    ),
    _Row(
        "the proposals' constraint", "c_h forward", "time_constraint_forward", (0.2, nan, 7.1, nan)
    ),
    _Row("the policy and its critics", "nominal", "time_nominal_update", (4.7, 4.6, 4.6, 4.5)),
    _Row("the proposal network", "u_φ forward", "time_proposal_forward", (0.4, nan, 0.4, nan)),
    _Row("the barrier", "h forward", "time_barrier_forward", (0.0, nan, 0.1, nan)),
    _Row("the Lagrangian", "L forward", "time_lagrangian_forward", (0.0, nan, 0.1, nan)),
]
_TOTAL_ROWS = [
    _Row("data generation", "", "data", (28.2, 15.3, 52.9, 21.1)),
    _Row("training", "", "training", (6.3, 4.6, 24.2, 4.5)),
    _Row("other", "", "time_other", (nan, nan, nan, nan)),
    _Row("epoch", "", "time_epoch", (34.5, 19.9, 77.1, 25.5)),
]
_PHASES = {"Data": _DATA_ROWS, "Training": _TRAINING_ROWS, "Total": _TOTAL_ROWS}
_ROWS = [row for rows in _PHASES.values() for row in rows]


class _Column(NamedTuple):
    """One method on one environment, with the seconds for each of `_ROWS`."""

    env: str
    method: str
    ours: list[float]
    paper: list[float]


def timing_table(results: Results) -> Table | None:
    """Returns an epoch's seconds by component, or None without a cell that the paper has timed."""
    columns = _timed_columns(results)
    if not columns:
        return None
    phases = [phase for phase, rows in _PHASES.items() for _ in rows]
    data = pd.DataFrame(
        {"phase": phases, "component": [row.symbol or row.component for row in _ROWS]}
    )
    text: list[tuple[str, Iterable[str]]] = [
        ("Phase", phases),
        ("Component", [row.component for row in _ROWS]),
        ("Symbol", [Symbol(row.symbol) for row in _ROWS]),
        ("Metric", [_name_in_mlflow(row.metric) for row in _ROWS]),
    ]
    for env, method, ours, paper in columns:
        data[f"{env} {method}"] = ours
        data[f"{env} {method} paper"] = paper
        our_cells = [f"{seconds:.4f}" if seconds else MISSING for seconds in ours]
        paper_cells = [MISSING if isnan(seconds) else f"{seconds:.1f}" for seconds in paper]
        text += [(f"{env} {shown(method)}", our_cells), ("paper", paper_cells)]
    return Table("Seconds per epoch", data, text_columns(*text), _note(results, columns))


def _name_in_mlflow(metric: str) -> str:
    """Returns a metric's name on a run's page in MLflow, which has no sums of the phases."""
    return f"mean_{metric}" if metric.startswith("time_") else ""


def _timed_columns(results: Results) -> list[_Column]:
    """Returns a column for each of our cells that has times, and that the paper has too."""
    columns = []
    for position, (system, method) in enumerate(_PAPER_COLUMNS):
        for env in results.envs_of(system):
            epochs = rows_of_cell(results.timed, env, results.label_of(env, method))
            if epochs.empty:
                continue
            seconds = epochs.filter(regex="^time_").mean()
            seconds["data"] = sum(seconds[row.metric] for row in _DATA_ROWS)
            seconds["training"] = sum(seconds[row.metric] for row in _TRAINING_ROWS)
            ours = [seconds[row.metric] for row in _ROWS]
            paper = [row.paper[position] for row in _ROWS]
            columns.append(_Column(env, method, ours, paper))
    return columns


def _note(results: Results, columns: list[_Column]) -> str:
    """Returns where the times were taken, and how much longer BF Lag takes than BF Single."""
    cpus = ", ".join(sorted(set(results.trials.cpu) - {""})) or "an unknown CPU"
    note = f"Means over all epochs but the first, which warms up. Ours: one core of {cpus}"
    if any(invocation.get("concurrency") != 1 for invocation in results.invocations):
        note += ", beside other trials"
    note += f". Paper: {_PAPER_CPU}."

    singles = {column.env: column for column in columns if column.method == "bf-single"}
    for lag in columns:
        if lag.method == "bf-lag" and lag.env in singles:
            single = singles[lag.env]
            # The last row is the whole epoch.
            ours = lag.ours[-1] / single.ours[-1]
            paper = lag.paper[-1] / single.paper[-1]
            note += f" BF Lag / BF Single on {lag.env}: {number(ours)} (paper: {paper:.1f})."
    return note
