"""A backup that keeps a position between walls by its rate, and how far it can overshoot.

It serves the double integrator, and the car across the road, where the rate is the heading. A step
of any length s up to `longest_step` changes the rate by s × (gain × control ± `rate_drift`), and
the position by s × (rate ± `position_drift`). The argument is in
docs/explanation/robustness.md.
"""

from typing import NamedTuple

from ...compiler.kernels.arrays import Record
from ...compiler.kernels.jit import kernel
from ..safe_sets.robust import refuse


class Corridor(NamedTuple):
    longest_step: float
    gains: tuple[float, float]
    largest_control: float
    rate_drift: float
    position_drift: float
    rate_error: float
    position_error: float
    """This and `rate_error` bound the errors of the state predicted for when the control acts."""
    lead: float = 0.0
    """A control adds up to this times itself to the rate at once, as steering does."""

    def constants(self, what: str) -> dict[str, float]:
        """Returns the numbers that the kernels read from `p`. `what` names the rate in errors."""
        weakest, strongest = self.gains
        step = self.longest_step
        feedback = 1 / max(strongest * step, self.lead)
        decay = weakest * feedback
        braking = weakest * self.largest_control - self.rate_drift
        if braking <= 0:
            refuse(f"the disturbance of {what} is more than the actuator can undo")
        settled = self.rate_error + self.rate_drift / decay
        inwards = settled + self.position_drift
        saturated = inwards + self.rate_error + self.largest_control / feedback
        slope = saturated + self.lead * self.largest_control + self.position_drift
        overshoot = _overshoot(saturated + self.position_drift, braking, decay)
        return {
            "corridor_feedback": feedback,
            "corridor_limit": self.largest_control,
            "corridor_decay": decay,
            "corridor_braking": braking,
            "corridor_inwards": inwards,
            "corridor_drift": self.position_drift,
            "corridor_rate": inwards + settled,
            "corridor_reach": self.position_error + step * slope + overshoot,
        }


@kernel
def steer(p: Record, offset: float, rate: float) -> float:
    """Returns the backup's control, from the predicted offset from the centre and its rate."""
    target = -p.corridor_inwards if offset > 0 else p.corridor_inwards
    return min(max(p.corridor_feedback * (target - rate), -p.corridor_limit), p.corridor_limit)


@kernel
def farthest(p: Record, offset: float, rate: float) -> float:
    """Returns the largest offset ever under `steer`, from bounds on the true offset and rate."""
    excess = max(rate + p.corridor_drift, 0.0)
    return max(offset + _overshoot(excess, p.corridor_braking, p.corridor_decay), p.corridor_reach)


@kernel
def _overshoot(excess: float, braking: float, decay: float) -> float:
    """Returns Φ, which falls in each step by at least what the position gains."""
    return excess * (excess / (2 * braking) + 1 / decay)
