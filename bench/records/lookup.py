"""One trial of a folder, by the labels that a user types, and its last checkpoint."""

import contextlib
from typing import Any

from ...algos.registry import find_method
from ...common.inputs import InputError, as_typed, canonical, unknown
from ...common.secrets import public
from ...envs.adapters.gym_env import builtin_name
from ...experiments.trials import Trial
from .archives import storage_error
from .checkpoints import Checkpoints
from .study import Study


def last_checkpoint(study: Study, trial: Trial) -> dict[str, Any]:
    """For reading its networks."""
    if trial.cell.is_stock:
        raise InputError(
            f"{trial.name} is one of RLlib's own algorithms, whose policies can only be trained "
            "here, and not played, exported or started from"
        )
    try:
        saved = Checkpoints(study.checkpoints, trial, study.writers).load()
    except OSError as error:
        raise storage_error(study.checkpoints, "read", error) from None
    if saved is None:
        raise InputError(f"{trial.name} has no checkpoint in {public(study.checkpoints)}")
    return saved


def weights_in(saved: dict[str, Any]) -> dict[str, Any]:
    """The state of a checkpoint's module, by the names of its networks' arrays."""
    return saved["algorithm"]["learner_group"]["learner"]["rl_module"]["default_policy"]


def find_trial(study: Study, env: str, algorithm: str, seed: int) -> Trial:
    trials = study.trials
    env = as_typed(env)
    algorithm = as_typed(algorithm)
    for axis, kind, wanted in (("env", "environment", env), ("algorithm", "algorithm", algorithm)):
        labels = [getattr(trial.cell, axis) for trial in trials]
        spellings = canonical(wanted), builtin_name(wanted)
        near = (label for label in labels if canonical(label) in spellings)
        label = wanted if wanted in labels else next(near, None)
        if label is None and axis == "algorithm":
            label = _label_of_method(trials, wanted)
        if label is None:
            raise unknown(f"{kind} in {study.folder}", wanted, labels)
        trials = [trial for trial in trials if getattr(trial.cell, axis) == label]
    for trial in trials:
        if trial.seed == seed:
            return trial
    seeds = ", ".join(str(trial.seed) for trial in trials)
    raise InputError(f"{study.folder} has no seed {seed} of {algorithm} on {env}; it has {seeds}")


def _label_of_method(trials: list[Trial], name: str) -> str | None:
    """The label of a method that has two spellings, such as `bf-line` and `trpo+bf-line`."""
    with contextlib.suppress(InputError):
        method = find_method(name).name
        labels = {trial.cell.algorithm for trial in trials if trial.cell.method == method}
        return next(iter(labels & {method, f"trpo+{method}"}), None)
    return None
