"""A trained policy, rebuilt from its checkpoint without an Algorithm and so without Ray running."""

from pathlib import Path
from typing import Any

import numpy as np
from ray.rllib.core import COMPONENT_ENV_RUNNER, COMPONENT_RL_MODULE

from ..algos.rllib.connectors import OverrideConnector
from ..algos.rllib.runner import ColumnarRunner
from ..envs.gym_env import builtin_name
from ..envs.inputs import InputError, canonical, unknown
from ..envs.system import Array
from ..experiments.expansion import find_modules_in
from ..experiments.trials import Trial
from .cluster.training import silence_rllib
from .records.checkpoints import Checkpoints
from .records.study import Study


class Policy:
    """Call it with an observation and `info["state"]` to get the action, in [−1, 1]."""

    def __init__(self, folder: Path, env: str, algorithm: str, seed: int) -> None:
        study = Study.load(folder)
        self._trial = trial = _find(study, env, algorithm, seed)
        if (saved := Checkpoints(study.checkpoints, trial.key).load()) is None:
            raise InputError(f"{trial.name} has no checkpoint in {study.checkpoints}")
        if study.module_folder:
            find_modules_in(Path(study.module_folder))
        silence_rllib()
        state = saved["algorithm"]
        weights = state["learner_group"]["learner"][COMPONENT_RL_MODULE]
        self._runner = ColumnarRunner(config=trial.config())
        self._runner.set_state(state[COMPONENT_ENV_RUNNER] | {COMPONENT_RL_MODULE: weights})
        self._epochs: int = state["training_iteration"]

    def __call__(self, observation: Any, state: Any = None, *, override: bool = True) -> Array:
        """The mean action for one observation or a batch, after the override or USL's correction.

        Pass the result on as it is: rounded to float32, a safe action may no longer be safe.
        """
        observations = np.atleast_2d(np.asarray(observation, np.float32))
        actions = self._runner.module.policy.predict(observations).astype(np.float64)
        if override:
            connectors = self._runner.module_to_env.connectors
            if state is None and any(isinstance(c, OverrideConnector) for c in connectors):
                raise ValueError('the override needs info["state"] beside the observation')
            states = None if state is None else np.atleast_2d(state)
            actions = self._runner.applied(observations, states, actions)
        actions = actions.clip(-1, 1)
        return actions[0] if np.ndim(observation) == 1 else actions


def _find(study: Study, env: str, algorithm: str, seed: int) -> Trial:
    trials = study.trials
    for axis, kind, wanted in (("env", "environment", env), ("algorithm", "algorithm", algorithm)):
        labels = [getattr(trial.cell, axis) for trial in trials]
        spellings = canonical(wanted), builtin_name(wanted)
        near = (label for label in labels if canonical(label) in spellings)
        if (label := wanted if wanted in labels else next(near, None)) is None:
            raise unknown(f"{kind} in {study.folder}", wanted, labels)
        trials = [trial for trial in trials if getattr(trial.cell, axis) == label]
    for trial in trials:
        if trial.seed == seed:
            return trial
    seeds = ", ".join(str(trial.seed) for trial in trials)
    raise InputError(f"{study.folder} has no seed {seed} of {algorithm} on {env}; it has {seeds}")
