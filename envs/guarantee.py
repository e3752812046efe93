"""What a safety filter guarantees for a system. Warnings, `prove`, the report and the exported C
all state it from here."""

import contextlib
import dataclasses

import numpy as np

from ..inputs import Caution, InputError, SafetyWarning
from .compiled.system import backup_of, runs_as_python
from .safe_sets.enclosure.choosing import model_or_reason
from .safe_sets.robust import RobustModel
from .simulator.system import Simulator
from .system import TOLERANCE, System, require_rate

_SMALL_MARGIN = 1000 * TOLERANCE
_STARTS, _SAMPLES = 8, 256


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

    def statement(self) -> str:
        if self.steps == 0:
            return f"safety is not guaranteed: {self.limitation}"
        promise = f"the margin is at least -{TOLERANCE:.0e} at the steps, though not between them"
        if self.steps is None:
            return f"after a step that is flagged `guaranteed`, {promise}, for good"
        if self.steps >= self.episode_steps:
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
        unproved = (
            "the backup controller keeps the safe set safe, which was not proved here: see "
            "`barrierbench verify` and `barrierbench prove`"
        )
        return [*self.assumptions, *([] if self.is_proved else [unproved])]

    def sentences(self) -> str:
        """The statement and its assumptions, as one paragraph."""
        statement = self.statement()
        assumptions = "; ".join(self.all_assumptions())
        text = f"{statement[0].upper()}{statement[1:]}."
        return f"{text} It assumes that {assumptions}." if assumptions else text

    def warning(self) -> Warning | None:
        """What a user must be told, if it does not hold for good."""
        # Whoever has switched it off knows.
        if self.steps is None or self in (UNGATED, NOT_ROBUST):
            return None
        is_enough = self.steps > 0 and self.steps >= self.episode_steps
        return (Caution if is_enough else SafetyWarning)(self.statement())

    def assuming(self, *assumptions: str) -> "Guarantee":
        return dataclasses.replace(self, assumptions=(*self.assumptions, *assumptions))


UNGATED = Guarantee(0, "with gated: false, an override's answers are applied untested")
NOT_ROBUST = Guarantee(0, "with robust: false, an override ignores the errors of the plant")


def model_and_guarantee(
    system: System, name: str, is_robust: bool = True
) -> tuple[RobustModel | None, Guarantee]:
    """The robust model that a filter works with, if there is one, and what the filter promises.

    `name` is what the statement calls the system. Bounds that are too large raise an error.
    """
    require_rate(system.barrier_lambda)
    if obstacle := system.why_no_backup():
        raise InputError(obstacle)
    if isinstance(system, Simulator):
        return None, _of_simulator(system, name)
    if not system.error_bounds:
        return None, _of_exact_model(system, name)
    if not is_robust:
        return None, NOT_ROBUST
    if not isinstance(model := model_or_reason(system), RobustModel):
        return None, Guarantee(
            0,
            f"{name} has an uncertainty, and no robust_model for it. None can be derived: {model}. "
            "Its overrides take the measured state for the true one",
        )
    return model, _of_robust_model(model, name)


def _episode_steps(system: System) -> int:
    return system._time_limit or system.horizon


def _of_exact_model(system: System, name: str) -> Guarantee:
    assumptions = "the plant moves as `step` says", "the filter sees its true state"
    finite = [rollout.steps for rollout in system._rollouts() if not rollout.can_settle]
    if (steps := min(finite, default=None)) is None:
        return Guarantee(None, assumptions=assumptions, is_proved=bool(backup_of(system)))
    limitation = f"the rollout of {name} ends after {steps} steps with no `settled` state"
    return Guarantee(steps, limitation, _episode_steps(system), assumptions)


def _of_robust_model(model: RobustModel, name: str) -> Guarantee:
    written = model.bounds.written(model.system.names())
    bounds = "; ".join(f"{part} {value}" for part, value in written.items() if value)
    assumptions = (
        f"the plant moves as `step` says, but for errors of up to: {bounds}",
        "the filter has been in charge since a state from which the backup controller is safe "
        "under those errors",
    )
    limitation = f"under these errors the backup controller of {name} drifts"
    return Guarantee(model.guaranteed_steps, limitation, _episode_steps(model.system), assumptions)


def _of_simulator(simulator: Simulator, name: str) -> Guarantee:
    if simulator.rules.settled is None:
        return Guarantee(
            0,
            f"{name} declares no settled state, so the override sees only as far as it looks "
            "ahead. `infeasible_rate` counts the steps on which no action passed",
        )
    repeats = "the simulator repeats itself from a restored state"
    return Guarantee(
        None, assumptions=(repeats, "the backup is safe for good once `settled` says so")
    )


def small_margins(system: System, name: str) -> Warning | None:
    """A warning, if the margins are so small that much of them lies within the tolerance."""
    # In a debugger, a user's breakpoint should stop at their own states, and not at these.
    if isinstance(system, Simulator) or runs_as_python():
        return None
    rng = np.random.default_rng(0)
    # A system that only filters need not be able to start an episode.
    with contextlib.suppress(Exception):
        starts = [system.start(rng)[: system.state_size] for _ in range(_STARTS)]
        largest = np.abs(system.margin(np.array(starts, float))).max()
        # Episodes may start right at a limit.
        if largest < _SMALL_MARGIN:
            largest = max(largest, np.abs(system.margin(system.sample(rng, _SAMPLES))).max())
        if largest < _SMALL_MARGIN:
            return SafetyWarning(
                f"the margins of {name} are at most {largest:.2g}, and a step counts as unsafe "
                f"only below the tolerance of -{TOLERANCE:.0e}: scale them to about 1"
            )
    return None
