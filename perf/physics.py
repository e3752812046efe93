"""How near a velocity task's batch comes to MuJoCo's physics alone."""

import importlib.util
import time
from typing import Any

import numpy as np

from barrierbench.bench.terminal import say, show_table
from barrierbench.envs.adapters.velocity_batch import VelocityBatch
from barrierbench.envs.systems.velocity.profiler import profiler_off

_ROBOTS = 20
_STEPS = 200
_ROUNDS = 7


def show_physics() -> None:
    if importlib.util.find_spec("mujoco") is None:
        say("Leaving out the velocity tasks: they need the `mujoco` extra.")
        return
    import mujoco

    batch = VelocityBatch("half-cheetah-velocity", _ROBOTS)
    alone = VelocityBatch("half-cheetah-velocity", 1)
    robot: Any = alone.envs[0].unwrapped
    rng = np.random.default_rng(0)
    model = robot.model
    data = robot.data
    frames = robot.frame_skip
    batch.reset(seed=list(range(_ROBOTS)))
    alone.reset(seed=[0])
    rates = []
    for actions in rng.uniform(-1, 1, (_ROUNDS, _STEPS, _ROBOTS, model.nu)):
        started = time.perf_counter()
        for row in actions:
            batch.step(row)
        halfway = time.perf_counter()
        controls = data.ctrl
        with profiler_off():
            for action in actions.reshape(-1, model.nu):
                controls[:] = action
                mujoco.mj_step(model, data, frames)
        rates.append(_STEPS * _ROBOTS / np.diff([started, halfway, time.perf_counter()]))
    ours, physics = np.transpose(rates)
    row = (
        f"{np.median(ours):,.0f}",
        f"{np.median(physics):,.0f}",
        f"{np.median(ours / physics):.0%}",
    )
    show_table("Steps a second on HalfCheetah", ("our batch", "the physics alone", "share"), [row])
