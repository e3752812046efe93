"""The paper's timing table, with our times beside its own."""

from collections.abc import Iterator

import pandas as pd

from .names import shown
from .results import Results
from .writing import MISSING, Symbol, Table, number, text_frame

_PAPER_CPU = "Intel Core i7-8700"
_COLUMNS = [(system, m) for system in ("fixed-wing", "car") for m in ("bf-lag", "bf-single")]
_NONE = float("nan")

# Each row's metric, and the seconds that Squires, Odom and Kira (2025) report for `_COLUMNS`.
_DATA_ROWS = {
    "û": ("time_policy", (9.3, 9.1, 9.3, 9.1)),
    "c_h": ("time_constraint", (10.2, 1.1, 33.3, 4.4)),
    "environment step": ("time_env_step", (4.6, 4.5, 3.9, 3.9)),
    "h": ("time_barrier", (0.5, 0.5, 3.4, 3.3)),
    "u_φ": ("time_proposal", (3.2, _NONE, 2.3, _NONE)),
    "ũ": ("time_evasive", (0.5, 0.1, 0.7, 0.3)),
}
_TRAINING_ROWS = {
    "L backward": ("time_lagrangian_backward", (0.9, _NONE, 11.9, _NONE)),
    "c_h forward": ("time_constraint_forward", (0.2, _NONE, 7.1, _NONE)),
    "nominal": ("time_nominal_update", (4.7, 4.6, 4.6, 4.5)),
    "u_φ forward": ("time_proposal_forward", (0.4, _NONE, 0.4, _NONE)),
    "h forward": ("time_barrier_forward", (0.0, _NONE, 0.1, _NONE)),
    "L forward": ("time_lagrangian_forward", (0.0, _NONE, 0.1, _NONE)),
}
_TOTAL_ROWS = {
    "data generation": ("data", (28.2, 15.3, 52.9, 21.1)),
    "training": ("training", (6.3, 4.6, 24.2, 4.5)),
    "other": ("time_other", (_NONE,) * 4),
    "epoch": ("time_epoch", (34.5, 19.9, 77.1, 25.5)),
}
_WORDS = {
    "time_policy": "the policy",
    "time_constraint": "the constraint, with the search",
    "time_barrier": "the barrier",
    "time_proposal": "the proposal network",
    "time_evasive": "the backup controller",
    "time_lagrangian_backward": "the Lagrangian's gradient",
    "time_constraint_forward": "the proposals' constraint",
    "time_nominal_update": "the policy and its critics",
    "time_proposal_forward": "the proposal network",
    "time_barrier_forward": "the barrier",
    "time_lagrangian_forward": "the Lagrangian",
}
"""For the rows that the paper names by a symbol."""
_PHASES = {"Data": _DATA_ROWS, "Training": _TRAINING_ROWS, "Total": _TOTAL_ROWS}


def timing_table(results: Results) -> Table | None:
    rows = {(phase, name): row for phase, group in _PHASES.items() for name, row in group.items()}
    data = pd.DataFrame(list(rows), columns=["phase", "component"])
    header = ["Phase", "Component", "Symbol", "Metric"]
    text = [
        [phase, _WORDS.get(metric, name), Symbol(name if metric in _WORDS else ""), _logged(metric)]
        for (phase, name), (metric, _) in rows.items()
    ]
    totals: dict[str, dict[str, tuple[float, float]]] = {}
    for env, method, column in _our_columns(results):
        if (seconds := _mean_seconds(results, env, method)) is None:
            continue
        pairs = [(seconds[metric], paper[column]) for metric, paper in rows.values()]
        data[[f"{env} {method}", f"{env} {method} paper"]] = pairs
        header += [f"{env} {shown(method)}", "paper"]
        for line, (ours, theirs) in zip(text, pairs, strict=True):
            line.append(f"{ours:.4f}" if ours else MISSING)
            line.append(MISSING if pd.isna(theirs) else f"{theirs:.1f}")
        totals.setdefault(env, {})[method] = pairs[-1]
    if not totals:
        return None

    cpus = ", ".join(sorted(set(results.trials.cpu) - {""})) or "an unknown CPU"
    note = f"Means over all epochs but the first, which warms up. Ours: one core of {cpus}"
    if any(invocation.get("concurrency") != 1 for invocation in results.invocations):
        note += ", beside other trials"
    note += f". Paper: {_PAPER_CPU}."
    for env, times in totals.items():
        if len(times) == 2:
            ours, theirs = (a / b for a, b in zip(times["bf-lag"], times["bf-single"], strict=True))
            note += f" BF Lag / BF Single on {env}: {number(ours)} (paper: {theirs:.1f})."
    return Table("Seconds per epoch", data, text_frame(header, text), note)


def _logged(metric: str) -> str:
    """Its name on a run's page in MLflow, which has no sums of the phases."""
    return f"mean_{metric}" if metric.startswith("time_") else ""


def _our_columns(results: Results) -> Iterator[tuple[str, str, int]]:
    """Each environment and method to time, and the paper's column for it."""
    for column, (system, method) in enumerate(_COLUMNS):
        for env in results.envs_of(system):
            yield env, method, column


def _mean_seconds(results: Results, env: str, method: str) -> pd.Series | None:
    steady = results.steady
    epochs = steady[(steady.env == env) & (steady.algorithm == results.label_of(env, method))]
    if epochs.empty:
        return None
    seconds = epochs.filter(regex="^time_").mean()
    for total, rows in (("data", _DATA_ROWS), ("training", _TRAINING_ROWS)):
        seconds[total] = sum(seconds[metric] for metric, _ in rows.values())
    return seconds
