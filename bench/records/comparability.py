"""Which new trials may join those that a folder holds, so that its results still compare."""

import dataclasses
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ...algos.registry import find_method
from ...algos.settings import SCALE_FREE_DEFAULTS
from ...common.folder_format import Cell
from ...common.inputs import InputError
from ...common.secrets import public_values
from ...envs.compiled.backup import KEY as STORED_BACKUP
from ...envs.registry import SYSTEMS, parameter_defaults
from ...experiments.trials import Trial
from ...experiments.user_code import is_same_code
from .refusals import Conflict

ACCEPT_FLAG = "--accept-code-changes"


class Change(NamedTuple):
    key: str
    before: Any
    now: Any


def refuse_mixing(folder: Path, held: list[Trial], wanted: list[Trial]) -> None:
    """Raises if the `wanted` trials would not compare with those that the folder has `held`."""
    old, new = ({trial.cell.labels: trial.cell for trial in trials} for trials in (held, wanted))
    left_out = [cell for labels, cell in old.items() if labels not in new]
    for labels, cell in new.items():
        for other in [old[labels]] if labels in old else left_out:
            _require_agreement(folder, other, cell)


def with_stored_backup(cell: Cell, held: list[Trial]) -> Cell:
    """The cell with the backup that the folder has already for the same system, if it has one."""

    def system_of(cell: Cell) -> tuple[object, ...]:
        return cell.system, cell.parameters | {STORED_BACKUP: None}

    if STORED_BACKUP in cell.parameters:
        for other in (trial.cell for trial in held if STORED_BACKUP in trial.cell.parameters):
            shared = cell.code.keys() & other.code.keys()
            is_unchanged = all(is_same_code(cell.code[name], other.code[name]) for name in shared)
            if is_unchanged and system_of(cell) == system_of(other):
                return dataclasses.replace(cell, task=other.task)
    return cell


def retrain_flags(labels: Iterable[str]) -> str:
    return " ".join(f"--retrain {shlex.quote(label)}" for label in dict.fromkeys(labels))


def changed_modules(held: list[Trial], wanted: list[Trial]) -> list[str]:
    """The user's modules whose source is not the one that made the folder's results."""
    now = {module: digest for trial in wanted for module, digest in trial.cell.code.items()}
    before = {pair for trial in held for pair in trial.cell.code.items()}
    return sorted({name for name, old in before if not is_same_code(now.get(name, old), old)})


def changes(old: Cell, new: Cell) -> Iterator[Change]:
    """What differs between two cells. Secrets in URIs do not count, since none is stored."""
    yield from _task_changes(old, new)
    if old.method != new.method:
        yield Change("method", old.method, new.method)
    yield from _setting_changes(old, new)


def _task_changes(old: Cell, new: Cell) -> Iterator[Change]:
    if old.system != new.system:
        yield Change("system", old.system, new.system)
    # A parameter that is newer than the folder had its default's effect.
    defaults = parameter_defaults(old.system) if old.system in SYSTEMS else {}
    before = public_values(defaults | old.parameters)
    now = public_values(defaults | new.parameters)
    # Another machine may derive a slightly different backup, and the folder then keeps its own.
    for key in sorted({*before, *now} - {STORED_BACKUP}):
        if before.get(key) != now.get(key):
            yield Change(key, before.get(key), now.get(key))


def _setting_changes(old: Cell, new: Cell) -> Iterator[Change]:
    before, now = public_values([old.settings, new.settings])
    if old.is_native and old.method == new.method and before["config"] != now["config"]:
        # Imported late, since it loads RLlib.
        from ...algos.rllib.native_config import without_refused_keys

        # A folder may hold keys that had no effect, and that an experiment file may not have.
        algorithm = find_method(old.method).algorithm_class
        before["config"] = without_refused_keys(algorithm, before["config"])
        now["config"] = without_refused_keys(algorithm, now["config"])
    # `require_guarantee` only decides whether a trial is refused, and changes none of its results.
    keys = {*before, *now} - {"require_guarantee"}
    # The solver comes first, since it sets five others.
    for key in sorted(keys, key=lambda key: (key != "solver", key)):
        # A setting that is newer than the folder had its default's effect.
        was = before[key] if key in before else _default(new, key)
        if was != now.get(key):
            yield Change(key, was, now.get(key))


def _shared_changes(old: Cell, new: Cell) -> Iterator[Change]:
    """What differs between cells with other labels, and was not set for one of them alone."""
    own = {*old.algorithm_keys, *new.algorithm_keys}
    if old.env == new.env:
        yield from (change for change in _task_changes(old, new) if change.key not in own)
    else:
        own |= {*old.env_keys, *new.env_keys}
    if old.algorithm == new.algorithm and old.method != new.method:
        yield Change("method", old.method, new.method)
    for change in _setting_changes(old, new):
        key = change.key
        if key in own or key not in old.settings or key not in new.settings:
            continue
        # These defaults follow the cost limit, and the release in which a learner began.
        if key in SCALE_FREE_DEFAULTS and key not in {*old.given_keys, *new.given_keys}:
            continue
        # Learners differ in some defaults, such as the critics' rate.
        if (change.before, change.now) != (_default(old, key), _default(new, key)):
            yield change


def _require_agreement(folder: Path, old: Cell, new: Cell) -> None:
    """The same cell must agree in everything. Different ones must agree in what they share."""
    is_same_cell = old.labels == new.labels
    for key, before, now in changes(old, new) if is_same_cell else _shared_changes(old, new):
        if is_same_cell and key == "epochs":
            continue  # lengths.py judges that.
        message = (
            f"{folder} holds {old.algorithm} on {old.env} with {key} = {before}, and this "
            f"experiment has {key} = {now}. Choose another --out, or set it for a new label"
        )
        if is_same_cell and key in new.settings:
            raise Conflict(message, f"or pass {retrain_flags([new.algorithm])}")
        raise InputError(message)


def _default(cell: Cell, key: str) -> object:
    return find_method(cell.method).default(key)
