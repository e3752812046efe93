"""A trained policy, rebuilt from its checkpoint without an Algorithm and so without Ray running."""

import contextlib
import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ray.rllib.core import COMPONENT_ENV_RUNNER, COMPONENT_RL_MODULE

from ..algos.registry import find_method
from ..algos.rllib.algorithm import silence_rllib
from ..algos.rllib.runner import ColumnarRunner
from ..envs.adapters.checking import own_normaliser
from ..envs.adapters.gym_batch import GymBatch
from ..envs.adapters.gym_env import builtin_name
from ..envs.adapters.inspection import known_from
from ..envs.system import Array
from ..experiments.secrets import public
from ..experiments.trials import Trial
from ..experiments.user_code import digests, find_modules_in
from ..inputs import Caution, InputError, canonical, unknown
from .records.checkpoints import Checkpoints, storage_error
from .records.study import Study


class Trained(NamedTuple):
    trial: Trial
    epochs: int
    runner: ColumnarRunner
    last_metrics: dict[str, float]


def load_trained(
    folder: Path, env: str, algorithm: str, seed: int, storage: str | None = None
) -> Trained:
    study = Study.load(folder)
    study.use_storage(storage)
    trial = _find(study, env, algorithm, seed)
    try:
        saved = Checkpoints(study.checkpoints, trial.key).load()
    except OSError as error:
        raise storage_error(study.checkpoints, "read", error) from None
    if saved is None:
        raise InputError(f"{trial.name} has no checkpoint in {public(study.checkpoints)}")
    if study.module_folder:
        find_modules_in(Path(study.module_folder))
    silence_rllib()
    state = saved["algorithm"]
    weights = state["learner_group"]["learner"][COMPONENT_RL_MODULE]
    runner = ColumnarRunner(config=trial.config())
    runner.set_state(state[COMPONENT_ENV_RUNNER] | {COMPONENT_RL_MODULE: weights})

    now = digests(trial.cell.code)
    if changed := [name for name, digest in trial.cell.code.items() if now.get(name) != digest]:
        _warn(f"the module {', '.join(changed)} has changed since {trial.name} was trained")
    if isinstance(runner.env, GymBatch) and runner.env.normalisers() and not runner.env.get_state():
        _warn(f"the checkpoint could not keep the statistics. {own_normaliser(runner.env.name)}")
    return Trained(trial, state["training_iteration"], runner, json.loads(saved["history"])[-1])


class Policy:
    """Call it with an observation, and for an override `info["state"]`, to get the action.

    With a delay, the override also needs `info["pending"]`.
    """

    def __init__(self, trained: Trained) -> None:
        self._runner, env = trained.runner, trained.runner.env
        self._gym = env if isinstance(env, GymBatch) else None
        self._flat = (trained.runner.module.observation_size,)
        self._shape = self._gym.observation_shape if self._gym else self._flat
        if self._gym and self._gym.normalisers():
            _warn(own_normaliser(self._gym.name))

    def __call__(
        self, observation: Any, state: Any = None, pending: Any = None, *, override: bool = True
    ) -> Array:
        """The mean action for one observation or a batch, after USL's correction and the override.

        Both have the environment's own shape and units. Pass the action on as it is: rounded to
        float32, a safe action may no longer be safe.
        """
        runner, observations = self._runner, np.asarray(observation, np.float32)
        shapes = self._shape, self._flat
        is_one = observations.shape in shapes
        if not is_one and observations.shape[1:] not in shapes:
            raise ValueError(
                f"an observation has the shape {self._shape}, and this is {observations.shape}"
            )
        inputs = runner.module.inputs(observations.reshape(-1, *self._flat))
        actions = runner.module.policy.predict(inputs).astype(np.float64)
        if override:
            if state is None and runner.override:
                raise ValueError('the override needs info["state"] beside the observation')
            states = None if state is None else np.atleast_2d(state)
            if pending is not None and states is not None:
                states = known_from({"state": states, "pending": pending})
            actions = runner.connect(inputs, states, actions)[1]
        actions = actions.clip(-1, 1)
        actions = self._gym.in_own_units(actions) if self._gym else actions
        return actions[0] if is_one else actions


def _warn(message: str) -> None:
    warnings.warn(message, Caution, stacklevel=4)


def _find(study: Study, env: str, algorithm: str, seed: int) -> Trial:
    trials = study.trials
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
    """`bf-line` and `trpo+bf-line` are one method, under whichever label it was trained."""
    with contextlib.suppress(InputError):
        method = find_method(name).name
        labels = {trial.cell.algorithm for trial in trials if trial.cell.method == method}
        return next(iter(labels & {method, f"trpo+{method}"}), None)
    return None
