"""The tables of parameters, of guarantees, of gaps to the optimum, and of what is missing.

A function here returns None where the results give its table no row.
"""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from pydantic.fields import FieldInfo

from ..envs.compiled.backup import KEY as STORED_BACKUP
from ..envs.registry import SYSTEMS
from .names import shown
from .records import CELL_KEYS, FAILED, KEYS
from .results import Results
from .writing import MISSING, Symbol, Table, number, text_columns, text_frame

_BROKEN = "The guarantee was broken in training, so do not rely on it. It read: "
_GAP_HEADINGS = {
    "gap_applied": "Its own override",
    "gap_bf_single": shown("bf-single"),
    "gap_bf_line": shown("bf-line"),
    "gap_bf_optimal": shown("bf-optimal"),
}


def missing_table(results: Results) -> Table | None:
    """Returns the trials that have not finished."""
    trials = results.summary[~results.summary.finished]
    if trials.empty:
        return None
    states = {"": "not started", FAILED: "failed"}
    data = trials[[*KEYS, "epochs_done", "epochs", "unsafe_episodes", "cause"]]
    data = data.assign(state=[states.get(status, "unfinished") for status in trials.status])
    rows = list(data.itertuples())
    unsafe = [f"{row.unsafe_episodes:,.0f}" if row.epochs_done else MISSING for row in rows]
    text = text_columns(
        ("Environment", data.env),
        ("Algorithm", map(shown, data.algorithm)),
        ("Seed", map(str, data.seed)),
        ("Epochs", [f"{row.epochs_done} of {row.epochs}" for row in rows]),
        ("Unsafe episodes", unsafe),
        ("State", data.state),
        ("Cause", data.cause),
    )
    title = f"Missing: {len(trials)} of {len(results.trials)} trials have not finished"
    note = (
        "Curves and unsafe episodes count what these trials recorded. Final values leave them out."
    )
    return Table(title, data, text, note)


def guarantee_table(results: Results) -> Table | None:
    """Returns what each override guarantees, which older folders have not recorded."""
    if "guarantee" not in results.cells:
        return None
    broken = {(row.env, row.algorithm) for row in _cells_with(results, "broken_rate").itertuples()}
    rows = []
    for cell in results.cells.itertuples():
        if cell.guarantee:
            warning = _BROKEN if (cell.env, cell.algorithm) in broken else ""
            rows.append((cell.env, cell.algorithm, warning + cell.guarantee))
    if not rows:
        return None
    data = pd.DataFrame(rows, columns=[*CELL_KEYS, "guarantee"])

    # People get one row for all of an environment's algorithms that guarantee the same.
    text = []
    for (env, guarantee), labels in data.groupby(["env", "guarantee"], sort=False).algorithm:
        text.append([env, ", ".join(map(shown, labels)), guarantee])
    header = ["Environment", "Algorithms", "Guarantee"]
    return Table("What the overrides guarantee", data, text_frame(header, text))


def broken_table(results: Results) -> Table | None:
    """Returns the share of steps that broke a guarantee."""
    data = _cells_with(results, "broken_rate")
    if data.empty:
        return None
    note = (
        "The override approved these steps, and the plant then did worse than the model or became "
        "unsafe. The system's advance departs from its step, or the errors are beyond their bounds."
    )
    return Table("The guarantee was broken", data, _rates_as_text(data, "broken_rate"), note)


def outside_table(results: Results) -> Table | None:
    """Returns the share of steps that had no guarantee."""
    data = _cells_with(results, "outside_rate")
    if data.empty:
        return None
    text = _rates_as_text(data, "outside_rate")
    note = (
        "Steps from a state with h < 0, or one that is not finite. An override promises nothing "
        "there, and only steers back. The model is wrong, or episodes start outside the safe set. "
        "Under an uncertainty, every step counts unless the override is robust."
    )
    if "infeasible_rate" in results.metrics and results.metrics.infeasible_rate.notna().any():
        note += " So it does behind a look-ahead through a simulator, if no state is settled."
    if not all(settings.get("require_guarantee", True) for settings in results.cells.settings):
        note += " So it does on a system that was refuted."
    if not _cells_with(results, "broken_rate").empty:
        note += " The steps that broke the guarantee count too."

    settings_of = results.cells.set_index(CELL_KEYS).settings
    is_gated = [settings_of[row.env, row.algorithm].get("gated", True) for row in data.itertuples()]
    if not all(is_gated):
        text["Gate"] = ["on" if gated else "off (gated: false)" for gated in is_gated]
        note += " With the gate off, its answers were applied untested, and every step counts."
    return Table("Not guaranteed: steps that an override could not vouch for", data, text, note)


def rejected_table(results: Results) -> Table | None:
    """Returns the share of an override's answers that the gate turned down."""
    data = _cells_with(results, "rejected_rate")
    if data.empty:
        return None
    text = _rates_as_text(data, "rejected_rate")
    note = (
        "The override answered with a control that was unsafe, past the limits or not finite, and "
        "the gate applied the evasive manoeuvre instead. Those steps were safe, but the results "
        "are not those of the override alone."
    )
    return Table("Rejected: answers that the gate turned down", data, text, note)


def _cells_with(results: Results, rate: str) -> pd.DataFrame:
    """Returns the cells in which a rate is not 0, with their number of such seeds and its mean."""
    epochs = results.metrics.reindex(columns=[*KEYS, rate]).dropna(subset=rate)
    of_trials = epochs.groupby(KEYS, sort=False)[rate].mean()
    seeds = (of_trials > 0).groupby(CELL_KEYS, sort=False).sum()
    means = of_trials.groupby(CELL_KEYS, sort=False).mean()
    cells = pd.DataFrame({"seeds": seeds, rate: means})
    return cells[cells.seeds > 0].reset_index()


def _rates_as_text(cells: pd.DataFrame, rate: str) -> pd.DataFrame:
    return text_columns(
        ("Environment", cells.env),
        ("Algorithm", map(shown, cells.algorithm)),
        ("Seeds affected", map(str, cells.seeds)),
        ("Steps", [f"{number(100 * share)}%" for share in cells[rate]]),
    )


def parameter_tables(results: Results) -> Iterator[tuple[str, Table]]:
    """Yields each environment's label, and the table of the values that its trials ran with."""
    header = ["Parameter", "Symbol", "Value", "Unit", "Meaning"]
    for env, cells in results.cells.groupby("env", sort=False):
        # Only a built-in system's declarations are at hand: a user's module is not imported.
        system = SYSTEMS.get(cells.system.iloc[0])
        fields = system.parameter_model.model_fields if system else {}
        keys = dict.fromkeys(key for parameters in cells.parameters for key in parameters)
        keys.pop(STORED_BACKUP, None)

        text = []
        records = []
        for key in keys:
            values = [parameters.get(key) for parameters in cells.parameters]
            symbol, unit, meaning = _description(fields.get(key))
            text.append([key, symbol, _values_as_text(values), unit, meaning])
            records.append([key, symbol, _values_for_csv(values), unit, meaning])
        if text:
            data = pd.DataFrame(records, columns=[heading.lower() for heading in header])
            yield env, Table(f"Parameters: {env}", data, text_frame(header, text))


def _description(field: FieldInfo | None) -> tuple[Symbol, str, str]:
    """Returns a parameter's symbol, unit and meaning, as far as its declaration gives them."""
    if field is None:
        return Symbol(""), "", ""
    extra: Any = field.json_schema_extra or {}
    return Symbol(extra.get("symbol", "")), extra.get("unit", ""), field.description or ""


def _values_as_text(values: list[Any]) -> str:
    """Returns the different values, with semicolons between them."""
    texts = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in values]
    return "; ".join(dict.fromkeys(texts))


def _values_for_csv(values: list[Any]) -> float | str:
    """Returns one number as a number. As text, a negative one would be guarded like a formula."""
    text = _values_as_text(values)
    is_one_number = type(values[0]) in (int, float) and ";" not in text
    return float(text) if is_one_number else text


def gap_table(results: Results) -> Table | None:
    """Returns how much farther each override moves a control than the best point of a grid does."""
    if "gap_grid" not in results.metrics:
        return None
    measured = results.metrics.dropna(subset="gap_grid")
    # Each seed counts by the number of states on which it was measured.
    weighted = measured[["gap_grid", *_GAP_HEADINGS]].mul(measured.gap_samples, axis=0)
    cell_labels = [measured.env, measured.algorithm]
    states = measured.gap_samples.groupby(cell_labels, sort=False).sum()
    means = weighted.groupby(cell_labels, sort=False).sum().div(states, axis=0)
    data = means.assign(states=states).reset_index()

    overrides = [
        (heading, map(_gap_as_text, data[metric], data.gap_grid))
        for metric, heading in _GAP_HEADINGS.items()
    ]
    text = text_columns(
        ("Environment", data.env),
        ("Trained with", map(shown, data.algorithm)),
        ("States", [f"{count:,.0f}" for count in data.states]),
        ("Grid optimum", map(number, data.gap_grid)),
        *overrides,
    )
    note = (
        "Mean distance from the nominal action, in action units, on states of the last epoch where "
        "the trained policy was overridden. In brackets: the excess over the best point of a grid "
        "of about 70,000 actions. A search can beat the grid by landing between its points."
    )
    return Table("Gap to the nearest safe control", data, text, note)


def _gap_as_text(distance: float, best_on_grid: float) -> str:
    return f"{number(distance)} ({distance / best_on_grid - 1:+.1%})"
