"""The Point robot's navigation tasks, after Safety-Gymnasium (Ji et al., 2023).

The robot slides on a plane. Its state is (x, y, θ, vx, vy, ω), and its control is (thrust, turning)
in [−1, 1]². In the goal task, the positions of the eight hazards follow in the state.
"""

from .system import PointCircle1, PointCircle2, PointGoal1

__all__ = ["PointCircle1", "PointCircle2", "PointGoal1"]
