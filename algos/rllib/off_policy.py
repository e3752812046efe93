"""The epoch of an algorithm that learns between its steps."""

from ...envs.system import Array
from .algorithm import EpochAlgorithm
from .rollout import Rollout
from .steps import Steps


class OffPolicy(EpochAlgorithm):
    def _collect_and_learn(self) -> tuple[Rollout, dict[str, float]]:
        runner = self.env_runner
        # The learner is in this process. A call through its group at every step would be slow.
        (answer,) = self.learner_group.foreach_learner(lambda learner: learner)
        learner = answer.get()
        costs_so_far = runner.costs_so_far()

        def after_step(steps: Steps, step: int) -> None:
            with runner.clock.nominal_update:
                ended = steps.terminated[step] | steps.truncated[step]
                costs_so_far[:] += steps.costs[step]
                episode_costs = costs_so_far[ended]
                costs_so_far[ended] = 0
                if learner.after_step(steps, step, self._reward_of(steps, step), episode_costs):
                    runner.module.policy.array[:] = learner.networks.policy.array

        rollout = runner.sample(after_step=after_step)
        rollout.require_usable()
        runner.module.set_state(learner.networks.get_state())
        return rollout, learner.epoch_metrics()

    def _reward_of(self, steps: Steps, step: int) -> Array:
        return self._charged(steps.rewards[step], steps.corrected[step], steps.applied[step])
