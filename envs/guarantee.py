"""What a safety filter claims for a system. Errors, `prove`, the report and the exported C all
state it from here. The package `verification` tries the claim before a filter rests on it."""

import dataclasses

import numpy as np

from ..common.inputs import Caution, InputError, SafetyWarning
from .compiled_system import CompiledSystem, backup_of
from .safe_sets.enclosure.choosing import model_or_reason
from .safe_sets.robust import RobustModel
from .simulator.system import Simulator
from .system import TOLERANCE, System, episode_length, first_states


@dataclasses.dataclass(frozen=True)
class Guarantee:
    steps: int | None
    """For how many steps it holds after a step that is flagged `guaranteed`. None is for good, and
    0 means that nothing is guaranteed."""
    limitation: str = ""
    """Why it does not hold for good."""
    episode_steps: int = 0
    assumptions: tuple[str, ...] = ()
    is_proved: bool = False
    """Whether `prove` or a certificate has shown that the barrier keeps its promises."""
    remedy: str = ""
    """What would make it hold for longer."""
    is_waived: bool = False
    """Whether the user has chosen a filter that promises nothing."""

    @property
    def covers_an_episode(self) -> bool:
        return self.steps is None or self.steps >= max(self.episode_steps, 1)

    def statement(self) -> str:
        if self.steps == 0:
            return f"safety is not guaranteed: {self.limitation}"
        promise = f"the margin is at least -{TOLERANCE:.0e} at the steps, though not between them"
        if self.steps is None:
            return f"after a step that is flagged `guaranteed`, {promise}, for good"
        if self.covers_an_episode:
            length = "a whole episode"
        else:
            length = f"less than an episode of {self.episode_steps} steps"
        return (
            f"{self.limitation}, so the guarantee is finite: {promise}, for {self.steps} steps "
            f"from each step that is flagged `guaranteed`. That is {length}"
        )

    def all_assumptions(self) -> list[str]:
        if self.steps == 0:
            return []
        if self.is_proved:
            return list(self.assumptions)
        unproved = (
            "the backup controller keeps the safe set safe, which was not proved here: see "
            "`barrierbench verify` and `barrierbench prove`"
        )
        return [*self.assumptions, unproved]

    def sentences(self) -> str:
        """Returns the statement and its assumptions, as one paragraph."""
        statement = self.statement()
        assumptions = "; ".join(self.all_assumptions())
        text = f"{statement[0].upper()}{statement[1:]}."
        return f"{text} It assumes that {assumptions}." if assumptions else text

    def warning(self) -> Warning | None:
        """Returns what a user must be told, if the guarantee does not hold for good."""
        # Whoever has switched it off knows.
        if self.steps is None or self in (UNGATED, NOT_ROBUST):
            return None
        if self.covers_an_episode:
            return Caution(self.statement())
        return SafetyWarning(self.statement())

    def assuming(self, *assumptions: str) -> "Guarantee":
        return dataclasses.replace(self, assumptions=(*self.assumptions, *assumptions))


UNGATED = Guarantee(
    0, "with gated: false, an override's answers are applied untested", is_waived=True
)
NOT_ROBUST = Guarantee(
    0, "with robust: false, an override ignores the errors of the plant", is_waived=True
)


def claimed_guarantee(
    system: System, name: str, is_robust: bool = True
) -> tuple[RobustModel | None, Guarantee]:
    """Returns the robust model that a filter works with, if any, and what the filter promises.

    `name` is what the statement calls the system. Bounds that are too large raise an error.
    """
    if obstacle := system.why_no_backup():
        raise InputError(obstacle)
    if isinstance(system, Simulator):
        return None, _simulator_guarantee(system, name)
    if not system.error_bounds:
        return None, _exact_guarantee(system, name)
    if not is_robust:
        return None, NOT_ROBUST
    model = model_or_reason(system)
    if isinstance(model, RobustModel):
        return model, _robust_guarantee(model, name)
    return None, Guarantee(
        0,
        f"{name} has an uncertainty, and no robust_model for it. None can be derived: {model}",
        remedy="Write a robust_model, or leave out the uncertainty",
    )


def promised_steps(system: System) -> int | None:
    """Returns the `guaranteed_steps` of an exact system."""
    if not isinstance(system, CompiledSystem):
        # A NumPy `barrier` may build its rollout as it runs, which tells the system only then.
        system.barrier(first_states(system, np.random.default_rng(0), 1))
    return system.guaranteed_steps


def _exact_guarantee(system: System, name: str) -> Guarantee:
    assumptions = "the plant moves as `step` says", "the filter sees its true state"
    steps = promised_steps(system)
    if steps is None:
        return Guarantee(None, assumptions=assumptions, is_proved=bool(backup_of(system)))
    return Guarantee(
        steps,
        f"the barrier of {name} looks {steps} steps ahead, to no `settled` state",
        episode_length(system),
        assumptions,
        remedy="Say which states are `settled`, or shorten the episodes, or lengthen the rollout: "
        "`rollout_steps`, `steps` of rollout_barrier, or your own `guaranteed_steps`",
    )


def _robust_guarantee(model: RobustModel, name: str) -> Guarantee:
    written = model.bounds.written(model.system.names())
    bounds = "; ".join(f"{part} {value}" for part, value in written.items() if value)
    assumptions = (
        f"the plant moves as `step` says, but for errors of up to: {bounds}",
        "the filter has been in charge since a state from which the backup controller is safe "
        "under those errors",
    )
    return Guarantee(
        model.guaranteed_steps,
        f"under these errors the backup controller of {name} drifts",
        episode_length(model.system),
        assumptions,
        remedy="Let the backup controller steer back after an error, or lower the bounds, or "
        "shorten the episodes",
    )


def _simulator_guarantee(simulator: Simulator, name: str) -> Guarantee:
    if simulator.rules.settled is None:
        return Guarantee(
            0,
            f"{name} declares no settled state, so the override sees only as far as it looks "
            "ahead. `infeasible_rate` counts the steps on which no action passed",
            is_waived=True,
        )
    repeats = "the simulator repeats itself from a restored state"
    return Guarantee(
        None, assumptions=(repeats, "the backup is safe for good once `settled` says so")
    )
