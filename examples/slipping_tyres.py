"""The car's override on a plant that it was not written for: CommonRoad's single-track model.

That model (Althoff, Koschi and Manzinger, 2017) has tyres that slip, and inertia in yaw and in the
steering. Run `pip install commonroad-vehicle-models` and `python examples/slipping_tyres.py`.
"""

import math
import warnings

import numpy as np
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2
from vehiclemodels.vehicle_dynamics_st import vehicle_dynamics_st

from barrierbench.algos.overrides import make_override
from barrierbench.envs import TOLERANCE, make_system

VEHICLE = parameters_vehicle2()
SHAPE = {"front_length": VEHICLE.a, "rear_length": VEHICLE.b, "car_width": VEHICLE.w}
MODEL = make_system("car", **SHAPE)
EGO, AS_OURS = slice(8, 12), [0, 1, 3, 4]
"""Where our state has the ego's x, y, v and ψ, and where the plant's has them."""


def integrate(plant, acceleration, steering):
    """One of our steps, by the midpoint rule. The tyres' equations get stiff at low speed."""
    slowest = plant[3] + min(acceleration, 0) * MODEL.dt
    count = 10 if plant[3] < 0.1 else max(10, math.ceil(30 / max(slowest, 0.1)))
    dt = MODEL.dt / count
    for _ in range(count):
        inputs = (steering - plant[2]) / dt, max(acceleration, -plant[3] / dt)
        middle = plant + dt / 2 * np.array(vehicle_dynamics_st(plant.tolist(), inputs, VEHICLE))
        plant = plant + dt * np.array(vehicle_dynamics_st(middle.tolist(), inputs, VEHICLE))
    return plant


def drive(override, episodes, steps):
    """Under a driver who speeds and swerves: each episode's lowest margin, the mean reward for a
    step, and the model's largest one-step errors in y, v and ψ, as they would be at full speed."""
    rng, starts = np.random.default_rng(0), []
    while len(starts) < episodes:
        if MODEL.barrier((world := MODEL.start(rng))[None, :12]) > 0.6:
            starts.append(world)
    worlds, plants = np.array(starts), np.zeros((episodes, 7))
    plants[:, AS_OURS] = worlds[:, EGO]
    lowest, running = np.full(episodes, np.inf), np.ones(episodes, bool)
    rewards, errors = [], np.zeros(3)
    for step in range(steps):
        if step % 20 == 0:
            wishes = np.column_stack([np.ones(episodes), rng.uniform(-1, 1, episodes)])
        controls = override(worlds[:, :12], MODEL.to_controls(wishes))
        scales = np.maximum(plants[running, 3:4], 1) / MODEL.parameters.speed_limit
        worlds, earned, _ = MODEL.advance(worlds, controls)
        for row in np.flatnonzero(running):
            plants[row] = integrate(plants[row], *controls[row])
        missed = np.abs(plants[:, AS_OURS] - worlds[:, EGO])[running, 1:] / scales
        errors = np.maximum(errors, missed.max(axis=0, initial=0))
        worlds[:, EGO] = plants[:, AS_OURS]
        lowest[running] = np.minimum(lowest, MODEL.margin(worlds[:, :12]))[running]
        rewards += earned[running].tolist()
        running &= lowest > -1
    return lowest, np.mean(rewards), errors


def robust_override(errors, share):
    bounds = dict(zip(("y", "speed", "heading"), (share * errors).tolist(), strict=True))
    system = make_system("car", **SHAPE, uncertainty={"disturbance": bounds})
    return make_override("bf-line", system)


def main(episodes=20, steps=500):
    """Prints what happens, and returns each override's number of unsafe episodes."""
    warnings.simplefilter("ignore")
    outcomes = {"plain": drive(make_override("bf-line", MODEL), episodes, steps)}
    y, speed, heading = errors = outcomes["plain"][2]
    print(
        f"One-step error: y {y:.3f} m, speed {speed:.2g} m/s, heading {math.degrees(heading):.2f}°"
    )
    for share in np.arange(20, 0, -1) / 20:
        try:
            override = robust_override(errors, share)
        except ValueError as refusal:
            if share == 1:
                print(f"Declaring that is refused. {refusal}")
        else:
            outcomes[f"robust to {share:.0%} of it"] = drive(override, episodes, steps)
            break
    for name, (lowest, reward, _) in outcomes.items():
        print(
            f"{name}: {np.sum(lowest < -TOLERANCE)} of {episodes} episodes unsafe, "
            f"lowest margin {lowest.min():.3f}, reward {reward:.2f} a step"
        )
    return [np.sum(lowest < -TOLERANCE) for lowest, *_ in outcomes.values()]


if __name__ == "__main__":
    main()
