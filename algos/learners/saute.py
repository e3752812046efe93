"""PPO on a sautéed task (Sootla et al., 2022), whose policy sees what is left of its budget."""

from ...envs.adapters.batch import Batch
from ...envs.adapters.budget import BudgetBatch
from ..settings import SauteSettings
from .ppo import PPO


class PPOSaute(PPO):
    """PPO that observes its remaining cost budget, and earns only a penalty once that is spent.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = PPOSaute.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(cost_limit=5, steps_per_epoch=1200).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        1200
    """

    settings_model = SauteSettings
    extra_inputs = 1

    @staticmethod
    def task_for_learner(env: Batch, settings: SauteSettings) -> Batch:
        return BudgetBatch(
            env,
            limit=settings.cost_limit,
            discount=settings.budget_discount,
            spent_reward=settings.spent_reward,
            scale_free=settings.scale_free,
        )
