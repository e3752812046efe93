"""The parameters of the navigation tasks. The robot's own are the constants in dynamics.py."""

from ...compiled.parameters import Parameters, quantity
from .dynamics import STEP


class PointParameters(Parameters):
    dt: float = quantity(STEP, "δ", "s", "time step", ge=STEP, le=STEP)
    # A smaller share also overrides steps that are safe. At 0.2 that costs 3% to 4% of the reward.
    barrier_lambda: float = quantity(1.0, "λ", "", "share of h a step may use up", gt=0, le=1)
    swerving_steps: int = quantity(30, "", "steps", "longest swerve in h", ge=0, le=200)
    buffer: float = quantity(
        0.005, "", "m", "distance that h keeps beyond the margin", ge=0, le=0.1
    )
    enough: float = quantity(0.05, "", "m", "clearance above which h stays level", gt=0)


class GoalParameters(PointParameters):
    hazard_radius: float = quantity(0.2, "", "m", "radius of a hazard", gt=0, le=0.4)
    goal_radius: float = quantity(0.3, "", "m", "distance at which a goal is reached", gt=0, le=0.7)


class CircleParameters(PointParameters):
    horizon: int = quantity(500, "", "steps", "episode length limit", ge=1)
    wall: float = quantity(1.125, "", "m", "distance of the walls from the centre", ge=1)
    circle_radius: float = quantity(1.5, "", "m", "radius with the most reward", gt=0)
