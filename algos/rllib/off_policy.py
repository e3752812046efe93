"""The epoch of an algorithm that learns between its steps."""

from .algorithm import EpochAlgorithm
from .rollout import Rollout
from .steps import Steps


class OffPolicy(EpochAlgorithm):
    """Hands each step to the learner as it is taken, and acts with the newest policy."""

    def _collect_and_learn(self) -> tuple[Rollout, dict[str, float]]:
        runner = self.env_runner
        # The learner is in this process. A call through its group at every step would be slow.
        (answer,) = self.learner_group.foreach_learner(lambda learner: learner)
        learner = answer.get()
        # The runner adds up episodes at the epoch's end, and a multiplier needs their costs sooner.
        episodes = runner.copy_totals()

        def learn_from(steps: Steps, step: int) -> None:
            with runner.clock.nominal_update:
                ended = steps.terminated[step] | steps.truncated[step]
                totals = episodes.add({"cost": steps.costs[step]}, ended)
                rewards = self._charged(
                    steps.rewards[step], steps.corrected[step], steps.applied[step]
                )
                has_updated = learner.after_step(steps, step, rewards, totals["cost"][ended])
                if has_updated:
                    runner.module.policy.array[:] = learner.networks.policy.array

        rollout = runner.sample(after_step=learn_from)
        rollout.require_usable()
        runner.module.set_state(learner.networks.get_state())
        return rollout, learner.epoch_metrics()
