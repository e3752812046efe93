"""A trained policy, rebuilt from its checkpoint without an Algorithm and so without Ray running."""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ray.rllib.core import COMPONENT_ENV_RUNNER, COMPONENT_RL_MODULE

from ..algos.rllib.algorithm import silence_rllib
from ..algos.rllib.runner import ColumnarRunner
from ..envs.adapters.batches import interface_of
from ..envs.adapters.checking import own_normaliser
from ..envs.adapters.gym_batch import GymBatch
from ..envs.adapters.inspection import known_from
from ..envs.robust import BeyondControl
from ..envs.system import Array
from ..experiments.trials import Trial
from ..experiments.user_code import changed_since, find_modules_in
from ..inputs import Caution
from .records.lookup import find_trial, last_checkpoint, weights_in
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
    trial = find_trial(study, env, algorithm, seed)
    saved = last_checkpoint(study, trial)
    if study.module_folder:
        find_modules_in(Path(study.module_folder))
    silence_rllib()
    state = saved["algorithm"]
    runner = _runner_of(trial)
    runner.set_state(state[COMPONENT_ENV_RUNNER] | {COMPONENT_RL_MODULE: weights_in(saved)})

    if changed := changed_since(trial.cell.code):
        _warn(f"the module {', '.join(changed)} has changed since {trial.name} was trained")
    if isinstance(runner.env, GymBatch) and runner.env.normalisers() and not runner.env.get_state():
        _warn(f"the checkpoint could not keep the statistics. {own_normaliser(runner.env.name)}")
    return Trained(trial, state["training_iteration"], runner, json.loads(saved["history"])[-1])


def _runner_of(trial: Trial) -> ColumnarRunner:
    try:
        return ColumnarRunner(config=trial.config())
    except BeyondControl as error:
        # Earlier releases derived no robust model, and so accepted such bounds.
        _warn(f"{trial.name} gets the plain override that it was trained behind: {error}")
        return ColumnarRunner(config=trial.config().training(robust=False))


class Policy:
    """Call it with an observation, and for an override `info["state"]`, to get the action.

    With a delay, the override also needs `info["pending"]`.
    """

    def __init__(self, trained: Trained) -> None:
        self._runner, env = trained.runner, trained.runner.env
        self._gym = env if isinstance(env, GymBatch) else None
        self._observations = interface_of(env)[0]
        if self._gym and self._gym.normalisers():
            _warn(own_normaliser(self._gym.name))

    def __call__(
        self, observation: Any, state: Any = None, pending: Any = None, *, override: bool = True
    ) -> Array:
        """The mean action for one observation or a batch, after USL's correction and the override.

        Both have the environment's own shape and units. Pass the action on as it is: rounded to
        float32, a safe action may no longer be safe. An observation that is not finite gets the
        middle of each action's range, or behind an override the evasive manoeuvre.
        """
        runner, policy = self._runner, self._runner.module.policy
        observations, is_one = self._observations.rows(observation)
        inputs = runner.module.inputs(observations)
        actions = policy.act(policy.predict(inputs).astype(np.float64))
        if not (finite := np.isfinite(observations).all(axis=1)).all():
            _warn("an observation is not finite, so the policy has no action for it")
            actions[~finite] = np.nan
        if override:
            if state is None and runner.override:
                raise ValueError('the override needs info["state"] beside the observation')
            states = None if state is None else np.atleast_2d(state)
            if pending is not None and states is not None:
                states = known_from({"state": states, "pending": pending})
            actions = runner.connect(inputs, states, actions)[1]
        actions = np.nan_to_num(actions).clip(-1, 1)
        actions = self._gym.in_own_units(actions) if self._gym else actions
        return actions[0] if is_one else actions


def _warn(message: str) -> None:
    warnings.warn(message, Caution, stacklevel=4)
