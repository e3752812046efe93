"""Tasks that exist only to be timed."""

# A compiled system's methods are written for one state, and called on batches.
# mypy: disable-error-code="override"

import math
from typing import Any

import gymnasium
import numpy as np

from barrierbench.compiler.kernels.arrays import Record, Row
from barrierbench.envs import Array, CompiledSystem


class Pendulum(CompiledSystem):
    """The equations of Gymnasium's Pendulum-v1, on which the JAX peer runs. Nothing is unsafe."""

    state_size = 2
    control_low = np.array([-2.0])
    control_high = np.array([2.0])
    dt, horizon = 0.05, 200

    @staticmethod
    def step(p: Record, state: Row, control: Row) -> tuple[float, float]:
        speed = min(max(state[1] + p.dt * (15 * math.sin(state[0]) + 3 * control[0]), -8.0), 8.0)
        return state[0] + p.dt * speed, speed

    @staticmethod
    def reward(p: Record, state: Row, control: Row) -> float:
        angle = (state[0] + math.pi) % (2 * math.pi) - math.pi
        return -(angle**2 + 0.1 * state[1] ** 2 + 0.001 * control[0] ** 2)

    @staticmethod
    def observe(p: Record, world: Array) -> tuple[float, float, float]:
        return math.cos(world[0]), math.sin(world[0]), world[1]

    @staticmethod
    def margin(p: Record, state: Row) -> float:
        return 1.0

    @staticmethod
    def evasive(p: Record, state: Row) -> float:
        return 0.0

    def start(self, rng: np.random.Generator) -> Array:
        return rng.uniform((-math.pi, -1), (math.pi, 1))


class Idle(gymnasium.Env):
    """Does as little as it can, so that only the kind of its actions and costs matters."""

    observation_space = gymnasium.spaces.Box(-1, 1, (4,))

    def __init__(self, choices: int = 0, costs: int = 1) -> None:
        spaces = gymnasium.spaces
        self.action_space = spaces.Discrete(choices) if choices else spaces.Box(-1, 1, (1,))
        self._info = {"cost": {f"c{index}": 1.0 for index in range(costs)}}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        super().reset(seed=seed)
        self._seen = self.np_random.uniform(-1, 1, 4).astype(np.float32)
        return self._seen, {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Any]:
        return self._seen, action.item(), False, False, self._info


gymnasium.register("barrierbench/Idle-v0", f"{__name__}:Idle", max_episode_steps=200)
