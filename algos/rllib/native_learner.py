"""What RLlib's own learners need to repeat from a seed, and to go on from a checkpoint."""

import functools
from collections import defaultdict
from typing import Any

import torch
from ray.rllib.algorithms.appo.appo_learner import APPOLearner
from ray.rllib.algorithms.impala.impala_learner import IMPALALearner
from ray.rllib.core import COMPONENT_RL_MODULE, DEFAULT_MODULE_ID
from ray.rllib.core.learner.learner import Learner
from ray.rllib.core.learner.training_data import TrainingData
from ray.rllib.utils.schedules.scheduler import Scheduler


class _SynchronousLearner(IMPALALearner):
    """Updates between two calls of `sample`, where IMPALA and APPO would use a thread.

    With a thread, the clock decides which weights collect a step, and which batches APPO drops.
    The updates here are those of a thread that always keeps up.
    """

    def build(self) -> None:
        super().build()
        # This ends the thread, and nothing else.
        self.shutdown()

    def update(
        self, training_data: Any, *, timesteps: Any, return_state: bool = False, **kwargs: Any
    ) -> dict[str, Any]:
        training_data.solve_refs()
        batch = self._make_batch_if_necessary(training_data=training_data)
        passes = 1
        if isinstance(self, APPOLearner) and self.config.use_circular_buffer:
            passes = self.config.circular_buffer_iterations_per_batch

        # A learner's metrics are cleared as they are returned, so that is done after the last pass.
        for _ in range(passes):
            Learner.update(
                self,
                training_data=TrainingData(batch=batch),
                timesteps=timesteps,
                _no_metrics_reduce=True,
                **kwargs,
            )
        results = self.metrics.reduce()
        if return_state:
            weights = self.get_state(components=[COMPONENT_RL_MODULE], inference_only=True)
            results["_rl_module_state_after_update"] = weights
        return results


@functools.cache
def without_thread(learner_class: type) -> type:
    """Returns a learner class like this one, which makes its updates in the caller's thread."""
    if not issubclass(learner_class, IMPALALearner):
        return learner_class
    # In this order, a subclass's own `update` still runs first.
    return type(learner_class.__name__, (learner_class, _SynchronousLearner), {})


def get_variables(learner: Learner) -> dict[str, Any]:
    """Returns the numbers that change in training, and that the learner's `get_state` leaves out.

    These are SAC's temperature, the KL coefficient, the value of the entropy's schedule, and the
    step of the last update of the target networks. RLlib keeps each in an attribute that is a
    `defaultdict` by module, so a subclass's numbers are found too if it does the same.
    """
    variables: dict[str, Any] = {}
    for name, by_module in vars(learner).items():
        if isinstance(by_module, defaultdict):
            value = _current(by_module.get(DEFAULT_MODULE_ID))
            if isinstance(value, torch.Tensor):
                variables[name] = value.tolist()
            elif isinstance(value, int | float):
                variables[name] = value
    return variables


def set_variables(learner: Learner, variables: dict[str, Any]) -> None:
    """Gives a new learner the numbers that `get_variables` returned."""
    for name, saved in variables.items():
        by_module = vars(learner)[name]
        value = _current(by_module[DEFAULT_MODULE_ID])
        if isinstance(value, torch.Tensor):
            # In place, since an optimiser may hold this very tensor.
            value.data.copy_(torch.tensor(saved, dtype=value.dtype))
        elif not isinstance(by_module[DEFAULT_MODULE_ID], Scheduler):
            by_module[DEFAULT_MODULE_ID] = saved


def _current(variable: Any) -> Any:
    if isinstance(variable, Scheduler):
        return variable.get_current_value()
    return variable
