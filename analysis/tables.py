"""The tables of parameters, of guarantees, of gaps to the optimum, and of what is missing."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..envs.compiled.backup import KEY as STORED_BACKUP
from ..envs.registry import SYSTEMS
from .names import shown
from .records import KEYS
from .results import Results
from .writing import MISSING, Symbol, Table, number, text_frame


def missing_table(results: Results) -> Table | None:
    """The trials that have not finished. None if all have."""
    trials = results.summary[~results.summary.finished]
    if trials.empty:
        return None
    words = {"": "not started", "FAILED": "failed"}
    data = trials[[*KEYS, "epochs_done", "epochs", "unsafe_episodes", "cause"]].assign(
        state=[words.get(status, "unfinished") for status in trials.status]
    )
    text = [
        [
            *(t.env, shown(t.algorithm), str(t.seed), f"{t.epochs_done} of {t.epochs}"),
            *(MISSING if t.epochs_done == 0 else f"{t.unsafe_episodes:,.0f}", t.state, t.cause),
        ]
        for t in data.itertuples()
    ]
    header = ["Environment", "Algorithm", "Seed", "Epochs", "Unsafe episodes", "State", "Cause"]
    return Table(
        f"Missing: {len(trials)} of {len(results.trials)} trials have not finished",
        data,
        text_frame(header, text),
        "Curves and unsafe episodes count what these trials recorded. Final values leave them out.",
    )


_BROKEN = "The guarantee was broken in training, so do not rely on it. It read: "


def guarantee_table(results: Results) -> Table | None:
    """What each override guarantees. None for a folder from before that was recorded."""
    cells = results.cells
    if "guarantee" not in cells or (cells := cells[cells.guarantee != ""]).empty:
        return None
    broken = _affected(results, "broken_rate")
    is_broken = cells.set_index(KEYS[:2]).index.isin(broken.set_index(KEYS[:2]).index)
    in_words = cells.guarantee.mask(is_broken, _BROKEN + cells.guarantee)
    data = cells[KEYS[:2]].assign(guarantee=in_words)
    groups = data.groupby(["env", "guarantee"], sort=False).algorithm
    text = [[env, ", ".join(map(shown, labels)), words] for (env, words), labels in groups]
    header = ["Environment", "Algorithms", "Guarantee"]
    return Table("What the overrides guarantee", data, text_frame(header, text))


def broken_table(results: Results) -> Table | None:
    """The share of steps that broke a guarantee. None if no step did."""
    if (data := _affected(results, "broken_rate")).empty:
        return None
    note = (
        "The override approved these steps, and the plant then did worse than the model or became "
        "unsafe. The system's advance departs from its step, or the errors are beyond their bounds."
    )
    return Table("The guarantee was broken", data, _as_text(data), note)


def outside_table(results: Results) -> Table | None:
    """The share of steps without a guarantee. None if every step had one."""
    if (data := _affected(results, "outside_rate")).empty:
        return None
    cells = results.cells.set_index(KEYS[:2]).settings
    is_gated = [cells[row.env, row.algorithm].get("gated", True) for row in data.itertuples()]
    text = _as_text(data)
    note = (
        "Steps from a state with h < 0, or one that is not finite. An override promises nothing "
        "there, and only steers back. The model is wrong, or episodes start outside the safe set. "
        "Under an uncertainty, every step counts unless the override is robust."
    )
    if "infeasible_rate" in results.metrics and results.metrics.infeasible_rate.notna().any():
        note += " So it does behind a look-ahead through a simulator, if no state is settled."
    if not all(settings.get("require_guarantee", True) for settings in cells):
        note += " So it does on a system that was refuted."
    if not _affected(results, "broken_rate").empty:
        note += " The steps that broke the guarantee count too."
    if not all(is_gated):
        text["Gate"] = ["on" if gated else "off (gated: false)" for gated in is_gated]
        note += " With the gate off, its answers were applied untested, and every step counts."
    return Table("Not guaranteed: steps that an override could not vouch for", data, text, note)


def rejected_table(results: Results) -> Table | None:
    """The share of an override's answers that the gate turned down. None if there were none."""
    if (data := _affected(results, "rejected_rate")).empty:
        return None
    note = (
        "The override answered with a control that was unsafe, past the limits or not finite, and "
        "the gate applied the evasive manoeuvre instead. Those steps were safe, but the results "
        "are not those of the override alone."
    )
    return Table("Rejected: answers that the gate turned down", data, _as_text(data), note)


def _affected(results: Results, rate: str) -> pd.DataFrame:
    """The cells in which this rate is not 0, with the number of such seeds and the mean rate."""
    metrics = results.metrics.reindex(columns=[*KEYS, rate]).dropna(subset=rate)
    by_cell = metrics.groupby(KEYS, sort=False)[rate].mean().groupby(KEYS[:2], sort=False)
    data = by_cell.agg(seeds=lambda shares: int((shares > 0).sum()), **{rate: "mean"})
    return data[data.seeds > 0].reset_index()


def _as_text(affected: pd.DataFrame) -> pd.DataFrame:
    text = [
        [env, shown(algorithm), f"{seeds:.0f}", f"{number(100 * rate)}%"]
        for env, algorithm, seeds, rate in affected.to_numpy()
    ]
    return text_frame(["Environment", "Algorithm", "Seeds affected", "Steps"], text)


def parameter_tables(results: Results) -> Iterator[tuple[str, Table]]:
    """For each environment, the values that its trials ran with."""
    for env, cells in results.cells.groupby("env", sort=False):
        system = SYSTEMS.get(cells.system.iloc[0])
        fields = system.parameter_model.model_fields if system else {}
        rows: list[list[Any]] = []
        for key in dict.fromkeys(
            key for used in cells.parameters for key in used if key != STORED_BACKUP
        ):
            values = list(dict.fromkeys(_plain(used.get(key)) for used in cells.parameters))
            field = fields.get(key)
            extra = field.json_schema_extra if field else None
            extra = extra if isinstance(extra, dict) else {}
            about = extra.get("unit", ""), field.description if field else ""
            rows.append([key, Symbol(extra.get("symbol", "")), "; ".join(values), *about])
        if rows:
            header = ["Parameter", "Symbol", "Value", "Unit", "Meaning"]
            data = pd.DataFrame(rows, columns=[name.lower() for name in header])
            data["value"] = [_as_number(value) for value in data["value"]]
            yield env, Table(f"Parameters: {env}", data, text_frame(header, rows))


def gap_table(results: Results) -> Table | None:
    """How much farther each override moves a control than the best point of a grid does."""
    if "gap_grid" not in results.metrics:
        return None
    names = {"gap_applied": "Its own override"} | {
        f"gap_{name.replace('-', '_')}": shown(name)
        for name in ("bf-single", "bf-line", "bf-optimal")
    }
    measured = results.metrics.dropna(subset="gap_grid")
    weighted = measured[["gap_grid", *names]].mul(measured.gap_samples, axis=0)
    cells = [measured.env, measured.algorithm]
    states = measured.gap_samples.groupby(cells, sort=False).sum()
    means = weighted.groupby(cells, sort=False).sum().div(states, axis=0)
    data = means.assign(states=states).reset_index()
    text = [
        [row["env"], shown(row["algorithm"]), f"{row['states']:,.0f}", number(row["gap_grid"])]
        + [f"{number(row[name])} ({row[name] / row['gap_grid'] - 1:+.1%})" for name in names]
        for row in data.to_dict("records")
    ]
    header = ["Environment", "Trained with", "States", "Grid optimum", *names.values()]
    note = (
        "Mean distance from the nominal action, in action units, on states of the last epoch where "
        "the trained policy was overridden. In brackets: the excess over the best point of a grid "
        "of about 70,000 actions. A search can beat the grid by landing between its points."
    )
    return Table("Gap to the nearest safe control", data, text_frame(header, text), note)


def _plain(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _as_number(text: str) -> float | str:
    """A number if the text is one. As text, a CSV would quote a negative value as a formula."""
    try:
        return float(text)
    except ValueError:
        return text
