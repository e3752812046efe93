"""A learner that began in a folder before it was scale-free goes on there as it began."""

import dataclasses
from collections.abc import Collection
from pathlib import Path

from ...algos.registry import find_method
from ...algos.settings import SCALE_FREE_DEFAULTS, allows_cost
from ...common.folder_format import MANIFEST, Cell, Part, read_manifest
from ...experiments.trials import Experiment, Trial
from ...experiments.tuning.search import Search


def with_stored_scaling(
    experiment: Experiment, folder: Path, retrain: Collection[str] = ()
) -> Experiment:
    """Returns the experiment with `scale_free: false` for each algorithm that began that way.

    Args:
        experiment: What is to be trained. Where it sets `scale_free` itself, that stays.
        folder: The output folder, which need not exist.
        retrain: The labels of the algorithms that start anew, and so get today's defaults.
    """
    if not (folder / MANIFEST).exists():
        return experiment
    held = [cell for cell, _ in read_manifest(folder)["cells"]]
    labels = {cell.algorithm for cell in held if _began_without_scaling(cell)} - set(retrain)
    trials = []
    for trial in experiment.trials:
        cell = trial.cell
        if cell.algorithm in labels and "scale_free" not in cell.given_keys:
            cell = _with_declared_defaults(cell)
        trials.append(Trial(cell, trial.seed))
    return dataclasses.replace(experiment, trials=trials)


def search_with_stored_scaling(search: Search, folder: Path) -> Search:
    """Returns the search with `scale_free: false`, if no candidate in the folder is scale-free.

    All candidates are then ranked under one rule, and best.yaml trains as its winner did.
    """
    if not (folder / MANIFEST).exists():
        return search
    scalings = set()
    for cell, _ in read_manifest(folder)["cells"]:
        has_limit = allows_cost(cell.learner.values.get("cost_limit") or 0)
        if has_limit and "scale_free" in find_method(cell.method).keys:
            scalings.add(cell.learner.values.get("scale_free", False))
    if scalings != {False}:
        return search
    return dataclasses.replace(search, fixed={"scale_free": False} | search.fixed)


def _began_without_scaling(cell: Cell) -> bool:
    """Returns whether the cell is not scale-free, although the same file would now make it so."""
    values = cell.learner.values
    if values.get("scale_free") or "scale_free" in cell.given_keys:
        return False
    return allows_cost(values.get("cost_limit") or 0)


def _with_declared_defaults(cell: Cell) -> Cell:
    """Returns the cell without the defaults that a limit above 0 has brought in."""
    method = find_method(cell.method)
    values = dict(cell.learner.values)
    for key in SCALE_FREE_DEFAULTS:
        if key in values and key not in cell.given_keys:
            values[key] = method.default(key)
    return dataclasses.replace(cell, learner=Part(cell.learner.name, values))
