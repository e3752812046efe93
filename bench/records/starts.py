"""Warm starts: the networks that a trial takes from an earlier one.

They are read once, on the user's machine, and kept in the new folder. So a job gets them with that
folder, and a trial that resumes no longer needs its source.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...algos.registry import find_method
from ...algos.settings import START_FROM
from ...common.folder_format import STARTS
from ...common.inputs import Caution, InputError
from ...experiments.expansion import findings_of
from ...experiments.trials import Trial
from .archives import Archives
from .lookup import find_trial, last_checkpoint, weights_in
from .study import Study

Start = dict[str, Any]
"""A warm start has `weights`, and their `origin`."""
_TAKEN_NETWORKS = (
    "policy",
    "critic",
    "cost_critic",
    "cost_critics",
    "cost_q",
    "q",
    "target_q",
    "normaliser",
)
_MUST_AGREE = ("hidden_size", "hidden_layers", "normalise_observations")


def read_starts(study: Study, trials: list[Trial]) -> dict[str, Start]:
    """Reads the networks of the trials that do not have theirs yet, by trial key.

    It raises if a source is missing, or does not fit its trial.
    """
    starts = {}
    for trial in trials:
        if trial.cell.settings.get(START_FROM) and trial.key not in study.started_from:
            try:
                starts[trial.key] = _read(trial)
            except InputError as error:
                raise InputError(f"{START_FROM} of {trial.name}: {error}") from None
    return starts


def keep_starts(study: Study, starts: dict[str, Start]) -> None:
    """Stores the networks in the new folder."""
    for key, start in starts.items():
        _in_folder(study, key).save(0, start)


def hand_out_starts(study: Study, trials: list[Trial]) -> None:
    """Puts the networks where the workers can read them, and records where they came from."""
    for trial in trials:
        if not trial.cell.settings.get(START_FROM):
            continue
        start = _saved(_in_folder(study, trial.key))
        if start:
            _in_storage(study.checkpoints, trial.key, study.writers).save(0, start)
            study.started_from[trial.key] = start["origin"]


def start_weights(checkpoints: str, trial: Trial, writers: Sequence[str]) -> dict[str, Any]:
    """Returns the arrays with which a trial starts. There are none without a warm start."""
    if not trial.cell.settings.get(START_FROM):
        return {}
    start = _saved(_in_storage(checkpoints, trial.key, writers))
    if start is None:
        raise InputError(f"the folder has lost the networks of {START_FROM}: use another --out")
    return start["weights"]


def delete_start(study: Study, key: str) -> None:
    """Deletes what the folder itself holds of a trial's warm start."""
    _in_folder(study, key).delete_all()
    if study.storage is None:
        _in_storage(study.checkpoints, key).delete_all()


def _saved(archives: Archives) -> Start | None:
    found = archives.newest_first()
    return archives.load(found[0]) if found else None


def _in_folder(study: Study, key: str) -> Archives:
    return Archives(str(study.folder.resolve() / STARTS), key)


def _in_storage(checkpoints: str, key: str, writers: Sequence[str] = ()) -> Archives:
    return Archives(checkpoints, f"{key}.start", writers)


def _read(trial: Trial) -> Start:
    """Reads a trial's warm start from the folder that its settings name."""
    cell = trial.cell
    # The source has the trial's own labels and seed, unless others are given.
    wanted: dict[str, Any] = {"env": cell.env, "algorithm": cell.algorithm, "seed": trial.seed}
    wanted |= {key: value for key, value in cell.settings[START_FROM].items() if value is not None}
    study = Study.load(Path(wanted["folder"]).expanduser())
    source = find_trial(study, wanted["env"], wanted["algorithm"], wanted["seed"])
    saved = last_checkpoint(study, source)
    _require_fit(source, saved, trial)
    epochs = saved["algorithm"]["training_iteration"]
    if epochs < source.epochs:
        message = f"{START_FROM}: {source.name} has had only {epochs} of its {source.epochs} epochs"
        warnings.warn(message, Caution, stacklevel=1)
    origin = {"folder": str(study.folder.resolve()), "study": study.id, "trial": source.name}
    return {"weights": _taken_from(saved), "origin": origin | {"epochs": epochs}}


def _require_fit(source: Trial, saved: dict[str, Any], trial: Trial) -> None:
    """Raises unless the networks that `source` has `saved` have the shapes that `trial` needs."""
    theirs = source.cell.settings
    ours = trial.cell.settings
    for key in _MUST_AGREE:
        if key in theirs and key in ours and theirs[key] != ours[key]:
            raise InputError(f"{source.name} has {key} = {theirs[key]}, and this has {ours[key]}")
    spaces = findings_of(trial.cell.system, trial.cell.parameters).spaces
    if saved.get("spaces", spaces.text) != spaces.text:
        had = saved["spaces"]
        raise InputError(f"{source.name} has {had}, and {trial.cell.env} has {spaces.text}")
    # Checkpoints of formats 1 and 2 do not name their spaces, so there the networks must tell.
    method = find_method(trial.cell.method)
    settings = method.learner_settings.parse(method.learner_settings.values_in(ours))
    module = method.algorithm_class.trial_module(settings, spaces)
    misfits = module.misfits(_taken_from(saved))
    if misfits:
        raise InputError(
            f"the {misfits[0]} of {source.name} does not fit: it has another kind of network, or "
            f"other spaces than the {spaces.text} of {trial.cell.env}"
        )


def _taken_from(saved: dict[str, Any]) -> dict[str, Any]:
    """Returns the arrays that a warm start takes. Their names begin with their network's."""
    weights = weights_in(saved)
    return {name: weights[name] for name in weights if name.partition(".")[0] in _TAKEN_NETWORKS}
