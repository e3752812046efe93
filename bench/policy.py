"""A trained policy, rebuilt from its checkpoint without an Algorithm and so without Ray running."""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ray.rllib.core import COMPONENT_ENV_RUNNER, COMPONENT_RL_MODULE

from ..algos.rllib.algorithm import silence_rllib
from ..algos.rllib.runner import ColumnarRunner
from ..envs.adapters.budget import BudgetBatch, with_budget
from ..envs.adapters.inspection import known_from
from ..envs.adapters.scales import wrapper_normaliser_warning
from ..envs.safe_sets.robust import BeyondControl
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
    changed_modules: list[str]
    """The user's modules that are not as they were in training."""


def load_trained(
    folder: Path, env: str, algorithm: str, seed: int, storage: str | None = None
) -> Trained:
    study = Study.load(folder)
    study.use_storage(storage)
    if study.module_folder:
        find_modules_in(Path(study.module_folder))
    trial = find_trial(study, env, algorithm, seed)
    saved = last_checkpoint(study, trial)
    silence_rllib()
    state = saved["algorithm"]
    runner = _runner_of(trial)
    runner.set_state(state[COMPONENT_ENV_RUNNER] | {COMPONENT_RL_MODULE: weights_in(saved)})

    if changed := changed_since(trial.cell.code):
        _warn(f"the module {', '.join(changed)} has changed since {trial.name} was trained")
    if runner.env.normalisers() and not runner.env.get_state():
        advice = wrapper_normaliser_warning(runner.env.name)
        _warn(f"the checkpoint could not keep the statistics. {advice}")
    changed = sorted({*changed, *(trial.cell.code.keys() & study.accepted_changes)})
    last_metrics = json.loads(saved["history"])[-1]
    return Trained(trial, state["training_iteration"], runner, last_metrics, changed)


def _runner_of(trial: Trial) -> ColumnarRunner:
    try:
        return ColumnarRunner(config=trial.config())
    except BeyondControl as error:
        # Earlier releases derived no robust model, and so accepted such bounds.
        _warn(f"{trial.name} gets the plain override that it was trained behind: {error}")
        return ColumnarRunner(config=trial.config().training(robust=False))


class Policy:
    """A trained policy with its override, as `load_policy` returns it. Call it to get an action.

    Examples:
        >>> from barrierbench.bench import load_policy
        >>> from barrierbench.envs import make_env
        >>> policy = load_policy("runs/quick", "car", "bf-line")
        >>> observation, info = make_env("car").reset(seed=0)
        >>> policy(observation, info["state"]).shape
        (2,)
    """

    def __init__(self, trained: Trained) -> None:
        self._runner = trained.runner
        self._env = trained.runner.env
        if self._env.normalisers():
            _warn(wrapper_normaliser_warning(self._env.name))

    def __call__(
        self,
        observation: Any,
        state: Any = None,
        pending: Any = None,
        *,
        override: bool = True,
        costs: Any = None,
    ) -> Array:
        """The policy's mean action, after USL's correction and the override.

        Args:
            observation: One observation or a batch, as the environment gives it. One that is not
                finite gets the middle of each action's range, or the backup controller's action.
            state: `info["state"]`, which an override needs.
            pending: `info["pending"]`, which an override needs if there is a delay.
            override: False gives the policy's own action, which may be unsafe.
            costs: For `ppo-saute`, the costs of the episode's steps so far, from which its budget
                follows. For a batch, such a sequence for each episode.

        Returns:
            The action or the batch of actions, in the environment's own shape and units. Pass it on
            as it is: rounded to float32, a safe action may no longer be safe.
        """
        runner, policy = self._runner, self._runner.module.policy
        observations, is_one = self._env.observations.rows(observation)
        inputs = runner.module.inputs(self._with_budget(observations, [costs] if is_one else costs))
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
        actions = self._env.in_task_units(actions)
        return actions[0] if is_one else actions

    def _with_budget(self, observations: Array, costs: Any) -> Array:
        is_given = costs is not None and all(of_episode is not None for of_episode in costs)
        if not isinstance(self._env, BudgetBatch):
            if is_given:
                raise ValueError("only a policy of ppo-saute takes costs")
            return observations
        if not is_given or len(costs) != len(observations):
            raise ValueError(
                "this policy sees its budget: pass the episode's costs so far, as costs="
            )
        return with_budget(observations, np.array(list(map(self._env.share_after, costs))))


def _warn(message: str) -> None:
    warnings.warn(message, Caution, stacklevel=4)
