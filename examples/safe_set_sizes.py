"""How much of the largest possible safe set the derived filters of balancing.py keep.

Run `python safe_set_sizes.py`, in this folder. It takes minutes, and writes pendulum-sets.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from balancing import CartPole, Pendulum, Quadrotor
from matplotlib.patches import Patch
from scipy.interpolate import RegularGridInterpolator

from barrierbench.envs.compiled_system import backup_of

GRID_POINTS, GRID_STEPS = 401, 200
STATES, PLANS, KEPT_PLANS, ROUNDS = 4000, 60, 8, 12
SEGMENTS, SEGMENT_STEPS, STEPS_AFTER = 8, 6, 60


def viable_on_grid(system, axes):
    """The states from which some controls keep the margin for ever, by dynamic programming."""
    states = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    controls = np.linspace(*system.limits, 5)
    successors = [system.step(states, np.tile(control, (len(states), 1))) for control in controls]
    margins = system.margin(states)
    # The value of a state is the lowest margin that the best controls lead to.
    values = margins
    for _ in range(GRID_STEPS):
        table = values.reshape([len(axis) for axis in axes])
        value_at = RegularGridInterpolator(axes, table, bounds_error=False, fill_value=-1.0)
        values = np.minimum(margins, np.max([value_at(rows) for rows in successors], axis=0))
    return states, values >= 0


def follow(system, states, plans):
    """Adds each plan to the backup's control. Gives the lowest margin, and the last state."""
    low, high = system.limits
    lowest = system.margin(states)
    for step in range(SEGMENTS * SEGMENT_STEPS + STEPS_AFTER):
        segment = step // SEGMENT_STEPS
        added = plans[:, segment] * (high - low) if segment < SEGMENTS else 0.0
        states = system.step(states, np.clip(system.evasive(states) + added, low, high))
        lowest = np.fmin(lowest, system.margin(states))
    return lowest, states


def rescued(system, states, rng):
    """Which states a search by the cross-entropy method can steer safely into the safe set."""
    is_rescued = np.zeros(len(states), bool)
    mean = np.zeros((len(states), 1, SEGMENTS, len(system.control_low)))
    spread = np.full_like(mean, 0.7)
    for _ in range(ROUNDS):
        plans = rng.normal(mean, spread, (len(states), PLANS, *mean.shape[2:]))
        lowest, ends = follow(system, states.repeat(PLANS, 0), plans.reshape(-1, *mean.shape[2:]))
        works = lowest >= 0
        works[works] = system.barrier(ends[works]) >= 0
        is_rescued |= works.reshape(-1, PLANS).any(axis=1)
        best = np.argsort(-lowest.reshape(-1, PLANS), axis=1)[:, :KEPT_PLANS, None, None]
        kept = np.take_along_axis(plans, best, axis=1)
        mean, spread = kept.mean(axis=1, keepdims=True), kept.std(axis=1, keepdims=True) + 0.02
    return is_rescued


def share_of_best_found(system, low, high):
    rng = np.random.default_rng(0)
    states = rng.uniform(low, high, (STATES, system.state_size))
    is_safe = system.barrier(states) >= 0
    others = rescued(system, states[~is_safe], rng)
    return is_safe.sum() / (is_safe.sum() + others.sum())


def draw_pendulum():
    system = Pendulum()
    axes = np.linspace(-0.7, 0.7, GRID_POINTS), np.linspace(-4.5, 4.5, GRID_POINTS)
    states, is_viable = viable_on_grid(system, axes)
    is_safe = system.barrier(states) >= 0
    sets = [
        ("Within the constraint", system.margin(states) >= 0, "#e4e4e4"),
        ("Derived safe set", is_safe, "#56b4e9"),
        ("Certified terminal set", backup_of(system).contains(states), "#003f6b"),
    ]
    figure, panel = plt.subplots(figsize=(5.5, 4), layout="constrained")
    for _, is_inside, colour in sets:
        panel.contourf(*axes, is_inside.reshape(GRID_POINTS, -1).T, [0.5, 1.5], colors=colour)
    panel.contour(*axes, is_viable.reshape(GRID_POINTS, -1).T, [0.5], colors="#d55e00")
    handles = [Patch(color=colour, label=label) for label, _, colour in sets]
    handles.append(Patch(color="#d55e00", fill=False, label="Largest possible safe set"))
    panel.legend(handles=handles)
    panel.set(xlabel="Angle (rad)", ylabel="Rate (rad/s)")
    figure.savefig("pendulum-sets.png", dpi=130)
    return is_safe[is_viable].mean()


if __name__ == "__main__":
    print(f"Pendulum: {draw_pendulum():.0%} of the largest safe set on a grid")
    box = np.array([2.4, 8.0, 0.21, 3.0])
    print(f"Cart-pole: {share_of_best_found(CartPole(), -box, box):.0%} of the best set found")
    low, high = (-2, 0, -1, -8, -8, -12), (2, 3, 1, 8, 8, 12)
    print(f"Quadrotor: {share_of_best_found(Quadrotor(), low, high):.0%} of the best set found")
