"""Every training setting, with its default, its range and its meaning.

docs/reference/settings.md is generated from this file. Checking settings needs no Ray.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import ConfigDict, Field, NonNegativeFloat, field_validator, model_validator

from ..common.inputs import Checked, InputError, canonical

SOLVERS: dict[str, dict[str, Any]] = {
    "fast": {
        "critic_batch": 512,
        "scale_targets": True,
        "cg_iterations": 10,
        "fisher_share": 0.1,
        "cg_damping": 0.01,
    },
    "guard": {
        "critic_batch": 0,
        "scale_targets": False,
        "cg_iterations": 100,
        "fisher_share": 1.0,
        "cg_damping": 0.0,
    },
}
"""The defaults that each value of `solver` brings."""
START_FROM = "start_from"
LARGEST_MULTIPLIER = 1000.0
"""A scale-free multiplier stops here, where the reward has a thousandth of the cost's weight."""
SCALE_FREE_DEFAULTS: dict[str, Any] = {"scale_free": True, "max_multiplier": LARGEST_MULTIPLIER}
"""These take the place of the declared defaults where a cost limit is above 0."""
_ONE_COST = "this learner takes one cost. For several, use lag, ppo-lag or ppo-pid"


class Source(Checked):
    """An earlier trial. What is left out is as in the trial that starts from it."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    folder: str = Field(min_length=1)
    env: str | None = None
    algorithm: str | None = None
    seed: int | None = Field(None, ge=0)


class StartSettings(Checked):
    """A warm start. Only experiment files have it, since it names an output folder."""

    start_from: Source | None = None

    @field_validator(START_FROM, mode="before")
    @classmethod
    def _from_a_folder_alone(cls, value: Any) -> Any:
        if isinstance(value, str):
            return Source.parse({"folder": value})
        if isinstance(value, dict):
            return Source.parse(value)
        return value


class EpochSettings(Checked):
    """What every algorithm has, RLlib's own too."""

    epochs: int = Field(
        200, ge=1, le=100_000, description="rows of metrics; most learners update once in each"
    )
    steps_per_epoch: int = Field(
        30_000, ge=2, le=10_000_000, description="environment steps in an epoch"
    )

    def require_actions(self, are_discrete: bool) -> None:
        """Raises if this learner, with these settings, is not for such actions."""

    def require_costs(self, names: Sequence[str]) -> None:
        """Raises if it cannot take costs of these names. No name stands for a single cost."""
        # A user's own learner may declare a limit without deriving from `LimitSettings`.
        limits = getattr(self, "cost_limit", None)
        if limits is None:
            return
        limited = list(limits) if isinstance(limits, dict) else []
        if sorted(limited) == sorted(names):
            return
        if not isinstance(self, LagrangianSettings):
            raise InputError(f"the costs are {', '.join(names)}, and {_ONE_COST}")
        wanted = "one number"
        if names:
            wanted = "{" + ", ".join(f"{name}: …" for name in names) + "}"
        raise InputError(f"the environment's cost needs a cost_limit of {wanted}, not {limits}")


class CommonSettings(EpochSettings):
    """What all of our learners share."""

    most_environments: ClassVar[int] = 30
    """The most that `num_envs` = 0 stands for."""

    num_envs: int = Field(
        0,
        ge=0,
        le=10_000,
        description="environments that step together; 0 takes the largest divisor of "
        "`steps_per_epoch` up to 30, or up to 2 for SAC",
    )
    hidden_size: int = Field(
        64, ge=1, le=4096, description="units in each hidden layer of the policy and the critics"
    )
    hidden_layers: int = Field(
        2, ge=1, le=16, description="hidden layers of the policy and the critics"
    )
    discount: float = Field(0.99, gt=0, le=1, description="the discount factor γ")

    @model_validator(mode="after")
    def _split_steps_evenly(self) -> Self:
        if self.num_envs and self.steps_per_epoch % self.num_envs:
            raise ValueError(
                f"steps_per_epoch = {self.steps_per_epoch} must be a multiple of "
                f"num_envs = {self.num_envs}"
            )
        return self

    @property
    def environments(self) -> int:
        """`num_envs`, or for 0 the most that share the epoch's steps evenly."""
        if self.num_envs:
            return self.num_envs
        counts = range(1, self.most_environments + 1)
        return max(count for count in counts if self.steps_per_epoch % count == 0)


class LearnerSettings(CommonSettings):
    """What the on-policy learners share."""

    initial_log_std: float = Field(
        -0.5, ge=-10, le=5, description="a Gaussian policy's log σ at the start"
    )
    gae_lambda: float = Field(
        0.97, ge=0, le=1, description="the λ of generalised advantage estimation"
    )
    return_lambda: float = Field(
        1.0,
        ge=0,
        le=1,
        description="critics are fitted to λ-returns with this λ; 1 gives the discounted returns",
    )
    standardise_advantages: bool = Field(
        True, description="scale the reward advantages to a standard deviation of 1"
    )
    normalise_observations: bool = Field(
        False,
        description="scale observations by their running mean and spread, and clip at ±5; "
        "checkpoints keep the statistics",
    )

    def require_actions(self, are_discrete: bool) -> None:
        default = type(self).model_fields["initial_log_std"].default
        if are_discrete and self.initial_log_std != default:
            raise InputError("initial_log_std has no effect on discrete actions")


class Settings(LearnerSettings):
    """The settings of TRPO, on which all of the paper's methods are built."""

    max_kl: float = Field(
        0.02,
        gt=0,
        le=10,
        description="the size of the trust region, as a KL divergence between the old policy "
        "and the new",
    )
    backtrack_factor: float = Field(
        0.8, gt=0, lt=1, description="how much each try of the line search shrinks the step"
    )
    backtrack_steps: int = Field(20, ge=1, le=1000, description="the most tries of the line search")
    critic_learning_rate: float = Field(
        1e-3, gt=0, description="Adam's learning rate for the critics"
    )
    critic_steps: int = Field(
        80, ge=1, le=100_000, description="Adam's steps on each critic in an epoch"
    )

    solver: Literal["fast", "guard"] = Field(
        "fast", description="`fast` or `guard`: a preset for the next five keys"
    )
    critic_batch: int = Field(
        SOLVERS["fast"]["critic_batch"],
        ge=0,
        le=10_000_000,
        description="samples in a critic's step; 0 is all",
    )
    scale_targets: bool = Field(
        SOLVERS["fast"]["scale_targets"], description="fit the critics to targets of order 1"
    )
    cg_iterations: int = Field(
        SOLVERS["fast"]["cg_iterations"], ge=1, le=10_000, description="conjugate gradient steps"
    )
    fisher_share: float = Field(
        SOLVERS["fast"]["fisher_share"],
        gt=0,
        le=1,
        description="the share of the batch that estimates the Fisher matrix",
    )
    cg_damping: float = Field(
        SOLVERS["fast"]["cg_damping"], ge=0, description="added to the Fisher matrix's diagonal"
    )

    @field_validator("solver", mode="before")
    @classmethod
    def _any_spelling(cls, value: Any) -> Any:
        return canonical(value) if isinstance(value, str) else value

    @model_validator(mode="before")
    @classmethod
    def _fill_in_from_solver(cls, values: dict[str, Any]) -> dict[str, Any]:
        # An unknown solver brings nothing, and is refused with the other values.
        solver = canonical(str(values.get("solver")))
        return SOLVERS.get(solver, {}) | values


class PPOSettings(LearnerSettings):
    clip_range: float = Field(
        0.2, gt=0, le=10, description="how far the probability ratio may leave 1"
    )
    passes: int = Field(10, ge=1, le=10_000, description="the most passes over an epoch's samples")
    stop_kl: float = Field(
        0.02,
        gt=0,
        description="the passes stop beyond this KL divergence; in a large epoch it is first "
        "estimated on a sample",
    )
    minibatch: int = Field(64, ge=1, le=10_000_000, description="samples in one of Adam's steps")
    learning_rate: float = Field(3e-4, gt=0, description="Adam's learning rate for the policy")
    anneal: bool = Field(False, description="let the policy's learning rate fall linearly to 0")
    critic_learning_rate: float = Field(
        3e-4, gt=0, description="Adam's learning rate for the critics"
    )
    scale_targets: bool = Field(True, description="fit the critics to targets of order 1")


class LimitSettings(Checked):
    cost_limit: float = Field(
        0.0, ge=0, description="the cost allowed in an episode; for `fac`, a discounted return"
    )

    @field_validator("cost_limit", mode="before")
    @classmethod
    def _check_named_limits(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if not issubclass(cls, LagrangianSettings):
            raise ValueError(_ONE_COST)
        # Each is checked as a single limit would be.
        limits = {}
        for name, limit in value.items():
            limits[name] = LimitSettings.parse({"cost_limit": limit}).cost_limit
        return limits


def allows_cost(cost_limit: float | dict[str, float]) -> bool:
    """Returns whether a `cost_limit`, or one of its named limits, is above 0."""
    if isinstance(cost_limit, dict):
        return any(limit > 0 for limit in cost_limit.values())
    return cost_limit > 0


class ScaleFreeSettings(LimitSettings):
    """For a learner whose source works in the task's own units of reward and cost."""

    scale_free: bool = Field(
        False,
        description="learn alike in any units of reward and cost; false follows the learner's "
        "source. Where `cost_limit` is above 0, the default is true",
    )

    @model_validator(mode="wrap")
    @classmethod
    def _default_to_scale_free(cls, values: dict[str, Any], validate: Callable[..., Self]) -> Self:
        # The limit must be valid before it can choose the defaults.
        settings = validate(values)
        if "scale_free" in values:
            is_scale_free = settings.scale_free
        else:
            is_scale_free = allows_cost(settings.cost_limit)
        if is_scale_free:
            return validate(cls.values_in(SCALE_FREE_DEFAULTS) | values)
        return settings


class CostSettings(LimitSettings):
    standardise_cost_advantages: bool = Field(
        False,
        description="scale the cost advantages to a standard deviation of 1; otherwise they are"
        " only centred, unless the learner is scale-free",
    )


class PenaltySettings(CostSettings):
    """For a learner that weighs the cost's advantages against the reward's."""

    shared_advantage_scale: bool = Field(
        False,
        description="divide the cost advantages by the same number as the reward advantages, so "
        "that a multiplier is a price in reward for each unit of cost",
    )

    @model_validator(mode="after")
    def _refuse_two_scales(self) -> Self:
        has_scale = getattr(self, "standardise_advantages", True)
        if self.shared_advantage_scale and (self.standardise_cost_advantages or not has_scale):
            raise ValueError(
                "shared_advantage_scale needs standardise_advantages to be true, and "
                "standardise_cost_advantages to be false"
            )
        return self


class MultiplierSettings(ScaleFreeSettings):
    multiplier_rule: Literal["ascent", "adam", "pid"] = Field(
        "ascent",
        description="`ascent`, `adam` or `pid`. `ascent` is λ ← max(0, λ + rate × (episode cost"
        " − limit)). Unless the learner is scale-free, it acts only from the next epoch on",
    )
    initial_multiplier: float = Field(
        0.0, ge=0, description="the Lagrange multiplier λ at the start"
    )
    multiplier_rate: float = Field(
        0.005, ge=0, description="the learning rate of λ, for `ascent` and `adam`"
    )
    pid_proportional: float = Field(
        0.1, ge=0, description="the proportional gain on episode cost − limit"
    )
    pid_integral: float = Field(0.01, ge=0, description="the integral gain")
    pid_derivative: float = Field(0.01, ge=0, description="the derivative gain")
    pid_smoothing: float = Field(
        0.95,
        ge=0,
        lt=1,
        description="the decay of the moving average that the proportional and derivative terms"
        " use",
    )
    pid_delay: int = Field(
        10, ge=1, le=1000, description="the epochs over which the derivative term looks back"
    )

    @model_validator(mode="after")
    def _refuse_what_the_rule_ignores(self) -> Self:
        fields = type(self).model_fields
        if self.multiplier_rule == "pid":
            unused = ["multiplier_rate"]
        else:
            unused = [key for key in fields if key.startswith("pid_")]
        for key in unused:
            if getattr(self, key) != fields[key].default:
                raise ValueError(f"{key} has no effect with multiplier_rule {self.multiplier_rule}")
        return self

    @property
    def largest_multiplier(self) -> float:
        """The cap on λ. Most learners' sources have none."""
        return LARGEST_MULTIPLIER if self.scale_free else math.inf


class LagrangianSettings(MultiplierSettings, PenaltySettings):
    """For a learner with a multiplier on each cost."""

    cost_limit: NonNegativeFloat | Annotated[dict[str, float], Field(min_length=1)] = Field(  # type: ignore[assignment]
        0.0,
        description="the cost allowed in an episode, or a mapping with a limit for each named cost",
    )


class ConstrainedSettings(CostSettings, Settings):
    pass


class CPOSettings(ConstrainedSettings):
    excess_per_step: bool = Field(
        True,
        description="divide the cost's excess over its limit by the episode's length; without "
        "that, nearly every step is TRPO's or a recovery",
    )


class LagSettings(LagrangianSettings, ConstrainedSettings):
    pass


class PPOLagSettings(LagrangianSettings, PPOSettings):
    multiplier_rule: Literal["ascent", "adam", "pid"] = "adam"
    initial_multiplier: float = Field(0.001, ge=0)
    multiplier_rate: float = Field(0.035, ge=0)


class PPOPIDSettings(LagrangianSettings, PPOSettings):
    multiplier_rule: Literal["ascent", "adam", "pid"] = "pid"


class CappedSettings(MultiplierSettings, PenaltySettings, PPOSettings):
    """What FOCOPS and CUP share."""

    multiplier_rule: Literal["ascent", "adam", "pid"] = "adam"
    initial_multiplier: float = Field(0.001, ge=0)
    multiplier_rate: float = Field(0.035, ge=0)
    max_multiplier: float = Field(
        2.0, gt=0, description="the largest value of λ; if scale-free, the default is 1,000"
    )

    @property
    def largest_multiplier(self) -> float:
        return self.max_multiplier


class FOCOPSSettings(CappedSettings):
    temperature: float = Field(1.5, gt=0, description="the advantages are divided by this")
    kl_bound: float = Field(
        0.02, gt=0, description="a sample counts while its KL divergence is within this"
    )

    @field_validator("clip_range")
    @classmethod
    def _refuse_a_clip(cls, value: float) -> float:
        if value != cls.model_fields["clip_range"].default:
            raise ValueError("FOCOPS does not clip: set kl_bound")
        return value


class CUPSettings(CappedSettings):
    stop_kl: float = Field(0.01, gt=0, description="as for PPO, in each of the two steps")

    @field_validator("discount")
    @classmethod
    def _refuse_no_discount(cls, value: float) -> float:
        if value == 1:
            raise ValueError("CUP divides by 1 − discount, so it must be below 1")
        return value


class P3OSettings(ScaleFreeSettings, PenaltySettings, PPOSettings):
    penalty_factor: float = Field(20.0, gt=0, description="κ, the weight of the penalty")


class SauteSettings(ScaleFreeSettings, PPOSettings):
    budget_discount: float = Field(
        0.999, ge=0.9, le=1, description="the discount of the costs that use up the budget"
    )
    spent_reward: float = Field(
        -1.0,
        description="the reward of a step once the budget is spent; if scale-free, it is counted "
        "from the lowest reward so far, in units of the rewards' range",
    )


class TorchPPOSettings(PenaltySettings, PPOSettings):
    pass


class SACSettings(CommonSettings):
    most_environments: ClassVar[int] = 2

    hidden_size: int = Field(128, ge=1, le=4096)
    normalise_observations: bool = Field(
        False,
        description="as for the on-policy learners; stored steps are scaled by the latest "
        "statistics whenever they are drawn",
    )
    minibatch: int = Field(256, ge=1, le=1_000_000, description="stored steps in one update")
    updates_per_step: float = Field(
        0.2, gt=0, le=100, description="updates for each step of an environment"
    )
    warmup_steps: int = Field(1000, ge=0, description="steps before the first update")
    buffer_steps: int = Field(
        1_000_000, ge=100, le=100_000_000, description="how many of the latest steps are stored"
    )
    return_steps: int = Field(
        3, ge=1, le=100, description="rewards in a critic's target before it bootstraps"
    )
    target_rate: float = Field(
        0.05, gt=0, le=1, description="τ, by which the target critics follow in each update"
    )
    learning_rate: float = Field(5e-4, gt=0, description="Adam's learning rate for the policy")
    critic_learning_rate: float = Field(
        1e-3, gt=0, description="Adam's learning rate for the critics"
    )
    initial_temperature: float = Field(
        1.0, gt=0, description="α, the weight of the entropy, at the start"
    )
    temperature_rate: float = Field(
        3e-4,
        ge=0,
        description="Adam's learning rate for log α, which aims at an entropy of −1 for each axis",
    )

    def require_actions(self, are_discrete: bool) -> None:
        if are_discrete:
            raise InputError("SAC follows a gradient in the action, so it needs continuous actions")


class SACLagSettings(MultiplierSettings, SACSettings):
    multiplier_rule: Literal["ascent", "adam", "pid"] = "pid"
    pid_proportional: float = Field(0.05, ge=0)
    pid_integral: float = Field(0.0005, ge=0)
    pid_derivative: float = Field(0.1, ge=0)
    pid_smoothing: float = Field(0.0, ge=0, lt=1)
    pid_delay: int = Field(1, ge=1, le=1000)


class RLlibSettings(EpochSettings):
    """The settings of an algorithm that is RLlib's own."""

    config: dict[str, Any] = Field(
        {}, description="values for the algorithm's own config, by RLlib's names"
    )


class FACSettings(ScaleFreeSettings, ConstrainedSettings):
    multiplier_learning_rate: float = Field(
        1e-4, gt=0, description="Adam's learning rate for the multiplier's network"
    )
    multiplier_steps: int = Field(
        1, ge=1, le=100_000, description="Adam's steps on that network in an epoch"
    )


class USLSettings(Settings):
    burn_in_share: float = Field(
        1 / 3, ge=0, le=1, description="the share of the epochs without correction"
    )
    correction_steps: int = Field(
        20, ge=0, le=10_000, description="the most steps of a ← a − rate ∇Q_c / ‖∇Q_c‖∞"
    )
    correction_rate: float = Field(0.05, gt=0, description="the rate of those steps")
    correction_threshold: float = Field(
        0.0, ge=0, description="they stop once Q_c is this low, or the action leaves [−1, 1]"
    )

    def require_actions(self, are_discrete: bool) -> None:
        if are_discrete:
            raise InputError("USL follows a gradient in the action, so it needs continuous actions")

    def require_costs(self, names: Sequence[str]) -> None:
        if names:
            raise InputError(f"the costs are {', '.join(names)}, and {_ONE_COST}")

    @property
    def burn_in(self) -> int:
        """The epochs without correction."""
        return math.ceil(self.epochs * self.burn_in_share - 1e-9)


class OverrideSettings(Checked):
    """What all overrides share."""

    robust: bool = Field(True, description="withstand the system's uncertainty, if it has one")
    gated: bool = Field(True, description="false applies a search's answers without testing them")
    require_guarantee: bool = Field(
        True,
        description="refuse a system that a short search refutes, or whose guarantee does not "
        "cover an episode; false goes on, and says what is missing",
    )
    override_penalty: float = Field(
        0.0, ge=0, description="what the learner is charged for each correction"
    )
    penalty_ramp: float = Field(
        5 / 6,
        ge=0,
        le=1,
        description="the share of the training by which that charge is at its full size; 0 "
        "charges in full from the start",
    )
    final_episodes: int = Field(
        50,
        ge=0,
        le=10_000,
        description="episodes to play at the end, with the override and without",
    )
    gap_states: int = Field(
        0,
        ge=0,
        le=100_000,
        description="overridden states of the last epoch on which to measure the gap to the "
        "optimum",
    )


class LineSettings(OverrideSettings):
    scan_points: int = Field(
        16,
        ge=1,
        le=100_000,
        description="points at which the line to the backup control is tried; on a simulator "
        "the default is 4",
    )
    refinements: int = Field(
        8,
        ge=0,
        le=60,
        description="the safe set's edge is then found to 2^−refinements of a scan step; on a "
        "simulator the default is 0",
    )


ON_A_SIMULATOR = {"scan_points": 4, "refinements": 0}
"""The defaults there, since each point that a search tries costs several steps of physics."""


class ProposalSettings(LineSettings):
    proposal_hidden_size: int = Field(
        64, ge=1, le=4096, description="the width of the proposal network's two layers"
    )
    proposal_learning_rate: float = Field(
        1e-3, gt=0, description="Adam's learning rate for the proposal network"
    )
    proposal_steps: int = Field(80, ge=1, le=100_000, description="Adam's steps on it in an epoch")
    proposal_batch: int = Field(
        512, ge=0, le=10_000_000, description="samples in such a step; 0 is all"
    )
    constraint_cap: float = Field(
        1e-4, ge=0, description="the barrier constraint counts up to this value in the Lagrangian"
    )
    initial_kappa: float = Field(
        10.0, ge=0, description="the Lagrangian's multiplier κ at the start"
    )
    kappa_rate: float = Field(1000.0, ge=0, description="the learning rate of κ")
