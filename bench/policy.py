"""A trained policy, rebuilt from its checkpoint without an Algorithm and so without Ray running."""

import dataclasses
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ray.rllib.core import COMPONENT_ENV_RUNNER, COMPONENT_RL_MODULE

from ..algos.rllib.algorithm import silence_rllib
from ..algos.rllib.runner import ColumnarRunner
from ..common.folder_format import Part
from ..common.inputs import Caution
from ..common.upgrades import upgraded_settings
from ..envs.adapters.budget import BudgetBatch, with_budget
from ..envs.adapters.inspection import measured_state
from ..envs.adapters.scales import wrapper_normaliser_warning
from ..envs.compiled.backup import KEY as STORED_BACKUP
from ..envs.safe_sets.robust import BeyondControl
from ..envs.system import Array
from ..experiments.trials import Trial
from ..experiments.user_code import changed_since, find_modules_in
from .records.lookup import find_trial, last_checkpoint, weights_in
from .records.study import Study

_OVERRIDE_SETTINGS = "robust", "require_guarantee"
"""The settings that other parameters can call for."""


class Trained(NamedTuple):
    """A trial as its last checkpoint has it. The runner holds its networks and its override."""

    trial: Trial
    epochs: int
    runner: ColumnarRunner
    last_metrics: dict[str, float]
    changed_modules: list[str]
    """The user's modules that are not as they were in training."""
    broke_guarantee: bool
    """Whether the plant did worse than the model on some step of its training."""


def load_trained(
    folder: Path,
    env: str,
    algorithm: str,
    seed: int,
    storage: str | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Trained:
    """Returns one trial of an output folder, from its last checkpoint.

    Args:
        folder: The output folder.
        env: The label of the trial's environment.
        algorithm: The label of its algorithm.
        seed: Its seed.
        storage: Where the checkpoints are, if not where the folder says.
        parameters: New values for the system, which its environments and its override then have.
    """
    study = Study.load(folder)
    study.use_storage(storage)
    if study.module_folder:
        find_modules_in(Path(study.module_folder))
    trial = find_trial(study, env, algorithm, seed)
    saved = last_checkpoint(study, trial)
    silence_rllib()
    state = saved["algorithm"]
    if parameters:
        trial = _with_parameters(trial, parameters)
        runner = ColumnarRunner(config=trial.config())
    else:
        runner = _as_it_was_trained(trial)
    runner.set_state(state[COMPONENT_ENV_RUNNER] | {COMPONENT_RL_MODULE: weights_in(saved)})
    if runner.override:
        # The next states do not follow from the last ones of training.
        runner.override.start_over()

    changed = changed_since(trial.cell.code)
    if changed:
        _warn(f"the module {', '.join(changed)} has changed since {trial.name} was trained")
    if runner.env.normalisers() and not runner.env.get_state():
        advice = wrapper_normaliser_warning(runner.env.name)
        _warn(f"the checkpoint could not keep the statistics. {advice}")
    changed_in_training = trial.cell.code.keys() & study.accepted_changes
    history = json.loads(saved["history"])
    return Trained(
        trial=trial,
        epochs=state["training_iteration"],
        runner=runner,
        last_metrics=history[-1],
        changed_modules=sorted({*changed, *changed_in_training}),
        broke_guarantee=any(row.get("broken_rate", 0) > 0 for row in history),
    )


def _with_parameters(trial: Trial, values: Mapping[str, Any]) -> Trial:
    """Returns the trial with these values for its system's parameters or its override."""
    cell = trial.cell
    override = cell.override
    # A backup controller that was derived for other parameters is derived anew.
    parameters = {key: value for key, value in cell.parameters.items() if key != STORED_BACKUP}
    for key, value in values.items():
        if override and key in _OVERRIDE_SETTINGS and key not in parameters:
            override = Part(override.name, override.values | {key: value})
        else:
            parameters[key] = value
    task = Part(cell.system, parameters)
    return Trial(dataclasses.replace(cell, task=task, override=override), trial.seed)


def _as_it_was_trained(trial: Trial) -> ColumnarRunner:
    config = trial.config()
    if config.override:
        settings = upgraded_settings(trial.cell.settings)
        config.training(require_guarantee=settings["require_guarantee"])
    try:
        return ColumnarRunner(config=config)
    except BeyondControl as error:
        # Earlier releases derived no robust model, and so accepted such bounds.
        _warn(f"{trial.name} gets the plain override that it was trained behind: {error}")
        return ColumnarRunner(config=config.training(robust=False))


class Policy:
    """A trained policy with its override, as `load_policy` returns it. Call it to get an action.

    Attributes:
        guaranteed: Whether the last call's action was guaranteed, or for a batch an array that
            says so of each. It assumes that the plant has the parameters that the policy was
            loaded with, and moves as the model says. It is false without an override, and for a
            trial whose plant broke the guarantee in training.

    Examples:
        >>> from barrierbench.bench import load_policy
        >>> from barrierbench.envs import make_env
        >>> policy = load_policy("runs/quick", "car", "bf-line")
        >>> observation, info = make_env("car").reset(seed=0)
        >>> policy(observation, info["state"]).shape
        (2,)
        >>> policy.guaranteed
        True
    """

    def __init__(self, trained: Trained) -> None:
        self._runner = trained.runner
        self._env = trained.runner.env
        self.guaranteed: bool | Array = False
        self._has_guarantee = self._runner.override is not None and not trained.broke_guarantee
        if trained.broke_guarantee:
            _warn(f"the guarantee of {trained.trial.name} was broken in training, so it has none")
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
        """Returns the policy's mean action, after USL's correction and the override.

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
        # Also if this call fails, the last one's flag must not be taken for its own.
        self.guaranteed = False
        observations, is_one = self._env.observations.rows(observation)
        if is_one and costs is not None:
            costs = [costs]
        inputs = self._runner.module.inputs(self._with_budget(observations, costs))
        policy = self._runner.module.policy
        actions = policy.act(policy.predict(inputs).astype(np.float64))
        is_finite = np.isfinite(observations).all(axis=1)
        if not is_finite.all():
            _warn("an observation is not finite, so the policy has no action for it")
            actions[~is_finite] = np.nan

        guaranteed = np.zeros(len(actions), bool)
        if override:
            _, actions = self._runner.connect(inputs, self._states(state, pending), actions)
            if self._has_guarantee:
                guaranteed = self._runner.guaranteed()
        else:
            # No guarantee carries over an unfiltered step.
            self.start_over()

        # A NaN that no override has replaced becomes 0, which is the middle of its range.
        actions = self._env.in_task_units(np.nan_to_num(actions).clip(-1, 1))
        if is_one:
            self.guaranteed = bool(guaranteed[0])
            return actions[0]
        self.guaranteed = guaranteed
        return actions

    def start_over(self) -> None:
        """Says that a new episode begins. A robust override then checks its first state."""
        if self._runner.override:
            self._runner.override.start_over()

    def _states(self, state: Any, pending: Any) -> Array | None:
        """Returns rows of what the override is given: the state, and any pending controls."""
        if state is None:
            if self._runner.override:
                raise ValueError('the override needs info["state"] beside the observation')
            return None
        states = np.atleast_2d(state)
        if pending is None:
            return states
        return measured_state({"state": states, "pending": pending})

    def _with_budget(self, observations: Array, costs: Any) -> Array:
        """Returns the observations, for `ppo-saute` with the budget that the costs have left."""
        is_given = costs is not None and all(episode is not None for episode in costs)
        if not isinstance(self._env, BudgetBatch):
            if is_given:
                raise ValueError("only a policy of ppo-saute takes costs")
            return observations
        if not is_given or len(costs) != len(observations):
            raise ValueError(
                "this policy sees its budget: pass the episode's costs so far, as costs="
            )
        shares = np.array([self._env.share_after(episode) for episode in costs])
        return with_budget(observations, shares)


def _warn(message: str) -> None:
    warnings.warn(message, Caution, stacklevel=4)
