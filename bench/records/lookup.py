"""One trial of a folder, by the labels that a user types, and its last checkpoint."""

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
    """Returns the checkpoint from which a trial's networks can be read, or raises."""
    if trial.cell.is_native:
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
    """Returns the state of a checkpoint's module, by the names of its networks' arrays."""
    return saved["algorithm"]["learner_group"]["learner"]["rl_module"]["default_policy"]


def find_trial(study: Study, env: str, algorithm: str, seed: int) -> Trial:
    """Returns the study's trial with these labels, in any of their spellings, and this seed."""
    env = as_typed(env)
    env_labels = [trial.cell.env for trial in study.trials]
    env_label = _matching_label(env, env_labels)
    if env_label is None:
        raise unknown(f"environment in {study.folder}", env, env_labels)
    trials = [trial for trial in study.trials if trial.cell.env == env_label]

    algorithm = as_typed(algorithm)
    labels = [trial.cell.algorithm for trial in trials]
    label = _matching_label(algorithm, labels) or _label_of_method(algorithm, trials)
    if label is None:
        raise unknown(f"algorithm in {study.folder}", algorithm, labels)
    trials = [trial for trial in trials if trial.cell.algorithm == label]

    for trial in trials:
        if trial.seed == seed:
            return trial
    seeds = ", ".join(str(trial.seed) for trial in trials)
    raise InputError(f"{study.folder} has no seed {seed} of {algorithm} on {env}; it has {seeds}")


def _matching_label(typed: str, labels: list[str]) -> str | None:
    """Returns the label itself, or else one that is spelt alike, as `bf-lag` is to `BF Lag`."""
    if typed in labels:
        return typed
    spellings = canonical(typed), builtin_name(typed)
    for label in labels:
        if canonical(label) in spellings:
            return label
    return None


def _label_of_method(typed: str, trials: list[Trial]) -> str | None:
    """Returns the label of a method that has two names, such as `bf-line` and `trpo+bf-line`."""
    try:
        method = find_method(typed).name
    except InputError:
        return None
    for trial in trials:
        if trial.cell.method == method and trial.cell.algorithm in (method, f"trpo+{method}"):
            return trial.cell.algorithm
    return None
