"""A system of your own, in plain NumPy: a boat that cannot stop, in a canal.

The state is its distance from the centre line and its heading. The control is its rate of turn.
It earns most by sailing along the left bank. Run `barrierbench run examples/boat.yaml`.
"""

import numpy as np

from barrierbench.envs import Array, System, minimum, rollout_barrier


class Boat(System):
    state_size = 2
    horizon = 100
    control_low, control_high = np.array([-1.0]), np.array([1.0])

    def __init__(self, half_width: float = 3.0, speed: float = 2.0) -> None:
        self.half_width, self.speed = half_width, speed
        # One barrier a bank: the least room that is left while the boat straightens out.
        self._barrier = minimum(
            *(
                rollout_barrier(self.step, room, self.evasive, steps=40, settled=self.is_straight)
                for room in (self.room_left, self.room_right)
            )
        )

    def step(self, states: Array, controls: Array) -> Array:
        offset, heading = states.T
        offset = offset + self.dt * self.speed * np.sin(heading)
        heading = heading + self.dt * controls[:, 0]
        heading -= 2 * np.pi * np.round(heading / (2 * np.pi))
        return np.column_stack([offset, heading])

    def room_left(self, states: Array) -> Array:
        return self.half_width - states[:, 0]

    def room_right(self, states: Array) -> Array:
        return self.half_width + states[:, 0]

    def is_straight(self, states: Array) -> Array:
        return np.abs(states[:, 1]) < 1e-15

    def margin(self, states: Array) -> Array:
        return np.minimum(self.room_left(states), self.room_right(states))

    def evasive(self, states: Array) -> Array:
        """Turn parallel to the banks, as fast as the rudder allows."""
        return np.clip(-states[:, 1:] / self.dt, -1.0, 1.0)

    def barrier(self, states: Array) -> Array:
        return self._barrier(states)

    def start(self, rng: np.random.Generator) -> Array:
        return np.array([rng.uniform(-self.half_width, self.half_width), 0.0])

    def advance(self, worlds: Array, controls: Array) -> tuple[Array, Array, Array]:
        worlds = self.step(worlds, controls)
        rewards = np.cos(worlds[:, 1]) + worlds[:, 0] / self.half_width
        aground = self.margin(worlds) < -1.0
        return worlds, rewards, aground
