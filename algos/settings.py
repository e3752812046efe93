"""Every training setting, with its default and range. Checking them needs no Ray."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, NonNegativeFloat, field_validator, model_validator

from ..inputs import Checked, InputError, canonical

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
START_FROM = "start_from"
_USUAL_NUM_ENVS = 30
_ONE_COST = "this learner takes one cost. For several, use lag, ppo-lag or ppo-pid"


class Source(Checked):
    """An earlier trial. What is left out is as in the trial that starts from it."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    folder: str = Field(min_length=1)
    env: str | None = None
    algorithm: str | None = None
    seed: int | None = Field(None, ge=0)


class StartSettings(Checked):
    """A key of experiment files only, since it names an output folder."""

    start_from: Source | None = None

    @field_validator(START_FROM, mode="before")
    @classmethod
    def _from_a_folder_alone(cls, value: Any) -> Any:
        given = {"folder": value} if isinstance(value, str) else value
        return Source.parse(given) if isinstance(given, dict) else given


class LearnerSettings(Checked):
    """What all learners share."""

    epochs: int = Field(200, ge=1, le=100_000)
    steps_per_epoch: int = Field(30_000, ge=2, le=10_000_000)
    num_envs: int = Field(0, ge=0, le=10_000)

    hidden_size: int = Field(64, ge=1, le=4096)
    hidden_layers: int = Field(2, ge=1, le=16)
    initial_log_std: float = Field(-0.5, ge=-10, le=5)
    discount: float = Field(0.99, gt=0, le=1)
    gae_lambda: float = Field(0.97, ge=0, le=1)
    return_lambda: float = Field(1.0, ge=0, le=1)
    standardise_advantages: bool = True
    normalise_observations: bool = False

    @model_validator(mode="after")
    def _split_steps_evenly(self) -> Self:
        if self.num_envs and self.steps_per_epoch % self.num_envs:
            raise ValueError(
                f"steps_per_epoch = {self.steps_per_epoch} must be a multiple of "
                f"num_envs = {self.num_envs}"
            )
        return self

    def require_actions(self, are_discrete: bool) -> None:
        """Raises if this learner, with these settings, is not for such actions."""
        if (
            are_discrete
            and self.initial_log_std != type(self).model_fields["initial_log_std"].default
        ):
            raise InputError("initial_log_std has no effect on discrete actions")

    def require_costs(self, names: Sequence[str]) -> None:
        """Likewise for the names of an environment's costs. Without any, it has a single cost."""
        limits = getattr(self, "cost_limit", None)
        if limits is None or sorted(limits if isinstance(limits, dict) else ()) == sorted(names):
            return
        if not isinstance(self, MultiplierSettings):
            raise InputError(f"the costs are {', '.join(names)}, and {_ONE_COST}")
        wanted = f"{{{', '.join(f'{name}: …' for name in names)}}}" if names else "one number"
        raise InputError(f"the environment's cost needs a cost_limit of {wanted}, not {limits}")

    @property
    def environments(self) -> int:
        """`num_envs`, or for 0 the most, up to 30, that share the epoch's steps evenly."""
        counts = range(_USUAL_NUM_ENVS, 0, -1)
        return self.num_envs or next(n for n in counts if self.steps_per_epoch % n == 0)


class Settings(LearnerSettings):
    """TRPO's, and so those of the paper's methods."""

    max_kl: float = Field(0.02, gt=0, le=10)
    backtrack_factor: float = Field(0.8, gt=0, lt=1)
    backtrack_steps: int = Field(20, ge=1, le=1000)
    critic_learning_rate: float = Field(1e-3, gt=0)
    critic_steps: int = Field(80, ge=1, le=100_000)

    solver: Literal["fast", "guard"] = "fast"
    critic_batch: int = Field(SOLVERS["fast"]["critic_batch"], ge=0, le=10_000_000)
    scale_targets: bool = SOLVERS["fast"]["scale_targets"]
    cg_iterations: int = Field(SOLVERS["fast"]["cg_iterations"], ge=1, le=10_000)
    fisher_share: float = Field(SOLVERS["fast"]["fisher_share"], gt=0, le=1)
    cg_damping: float = Field(SOLVERS["fast"]["cg_damping"], ge=0)

    @field_validator("solver", mode="before")
    @classmethod
    def _any_spelling(cls, value: Any) -> Any:
        return canonical(value) if isinstance(value, str) else value

    @model_validator(mode="before")
    @classmethod
    def _fill_in_from_solver(cls, values: dict[str, Any]) -> dict[str, Any]:
        return SOLVERS.get(canonical(str(values.get("solver"))), {}) | values


class PPOSettings(LearnerSettings):
    clip_range: float = Field(0.2, gt=0, le=10)
    passes: int = Field(10, ge=1, le=10_000)
    stop_kl: float = Field(0.02, gt=0)
    minibatch: int = Field(64, ge=1, le=10_000_000)
    learning_rate: float = Field(3e-4, gt=0)
    anneal: bool = False
    critic_learning_rate: float = Field(3e-4, gt=0)
    scale_targets: bool = True


class CostSettings(Checked):
    cost_limit: float = Field(0.0, ge=0)
    standardise_cost_advantages: bool = False

    @field_validator("cost_limit", mode="before")
    @classmethod
    def _check_named_limits(cls, value: Any) -> Any:
        if isinstance(value, dict):
            if not issubclass(cls, MultiplierSettings):
                raise ValueError(_ONE_COST)
            return {
                name: CostSettings.parse({"cost_limit": x}).cost_limit for name, x in value.items()
            }
        return value


class MultiplierSettings(CostSettings):
    cost_limit: NonNegativeFloat | Annotated[dict[str, float], Field(min_length=1)] = 0.0  # type: ignore[assignment]
    multiplier_rule: Literal["ascent", "adam", "pid"] = "ascent"
    initial_multiplier: float = Field(0.0, ge=0)
    multiplier_rate: float = Field(0.005, ge=0)
    pid_proportional: float = Field(0.1, ge=0)
    pid_integral: float = Field(0.01, ge=0)
    pid_derivative: float = Field(0.01, ge=0)
    pid_smoothing: float = Field(0.95, ge=0, lt=1)
    pid_delay: int = Field(10, ge=1, le=1000)

    @model_validator(mode="after")
    def _refuse_what_the_rule_ignores(self) -> Self:
        is_pid = self.multiplier_rule == "pid"
        for key, field in type(self).model_fields.items():
            is_unused = key == "multiplier_rate" if is_pid else key.startswith("pid_")
            if is_unused and getattr(self, key) != field.default:
                raise ValueError(f"{key} has no effect with multiplier_rule {self.multiplier_rule}")
        return self


class ConstrainedSettings(CostSettings, Settings):
    pass


class CPOSettings(ConstrainedSettings):
    excess_per_step: bool = True


class LagSettings(MultiplierSettings, ConstrainedSettings):
    pass


class PPOLagSettings(MultiplierSettings, PPOSettings):
    multiplier_rule: Literal["ascent", "adam", "pid"] = "adam"
    initial_multiplier: float = Field(0.001, ge=0)
    multiplier_rate: float = Field(0.035, ge=0)


class PPOPIDSettings(MultiplierSettings, PPOSettings):
    multiplier_rule: Literal["ascent", "adam", "pid"] = "pid"


class FACSettings(ConstrainedSettings):
    multiplier_learning_rate: float = Field(1e-4, gt=0)
    multiplier_steps: int = Field(1, ge=1, le=100_000)


class USLSettings(Settings):
    burn_in_share: float = Field(1 / 3, ge=0, le=1)
    correction_steps: int = Field(20, ge=0, le=10_000)
    correction_rate: float = Field(0.05, gt=0)
    correction_threshold: float = Field(0.0, ge=0)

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

    robust: bool = True
    gated: bool = True
    override_penalty: float = Field(0.0, ge=0)
    penalty_ramp: float = Field(5 / 6, ge=0, le=1)
    final_episodes: int = Field(50, ge=0, le=10_000)
    gap_states: int = Field(0, ge=0, le=100_000)


class LineSettings(OverrideSettings):
    scan_points: int = Field(16, ge=1, le=100_000)
    refinements: int = Field(8, ge=0, le=60)


ON_A_SIMULATOR = {"scan_points": 4, "refinements": 0}
"""The defaults there, since each point that a search tries costs several steps of physics."""


class ProposalSettings(LineSettings):
    proposal_hidden_size: int = Field(64, ge=1, le=4096)
    proposal_learning_rate: float = Field(1e-3, gt=0)
    proposal_steps: int = Field(80, ge=1, le=100_000)
    proposal_batch: int = Field(512, ge=0, le=10_000_000)
    constraint_cap: float = Field(1e-4, ge=0)
    initial_kappa: float = Field(10.0, ge=0)
    kappa_rate: float = Field(1000.0, ge=0)
