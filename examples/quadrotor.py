"""A quadrotor in a vertical plane, paid for flying fast and low. It must stay above the ground.

It sets its thrust and its rate of tilt. Run `barrierbench run examples/quadrotor.yaml`.
"""

import math

import numpy as np

from barrierbench.envs import CompiledSystem, Trace

GRAVITY = 9.81


class Quadrotor(CompiledSystem):
    state_size, state_names = 5, ("x", "height", "forward_speed", "climb", "tilt")
    dt, horizon = 0.05, 200
    standard_uncertainty = {  # noqa: RUF012
        "parameters": {"drag": 0.2},
        "disturbance": {"forward_speed": 0.02, "climb": 0.02, "tilt_deg": 0.2},
        "noise": {"height": 0.02, "forward_speed": 0.05, "climb": 0.05, "tilt_deg": 0.5},
        "delay": 1,
    }

    clearance: float = 0.5
    max_thrust: float = 15.0  # for each kilogram, so in m/s²
    max_tilt_rate: float = 3.0
    drag: float = 0.5

    def __init__(self, **parameters):
        super().__init__(**parameters)
        self.control_low = 0.0, -self.max_tilt_rate
        self.control_high = self.max_thrust, self.max_tilt_rate

    @staticmethod
    def step(p, state, control):
        x, height, forward, climb, tilt = state
        thrust, tilt_rate = control
        return (
            x + p.dt * forward,
            height + p.dt * climb,
            forward + p.dt * (thrust * math.sin(tilt) - p.drag * forward),
            climb + p.dt * (thrust * math.cos(tilt) - GRAVITY - p.drag * climb),
            tilt + p.dt * tilt_rate,
        )

    @staticmethod
    def margin(p, state):
        return state[1] - p.clearance

    @staticmethod
    def evasive(p, state):
        """Level out, with full thrust whenever that points up."""
        thrust = p.max_thrust if math.cos(state[4]) > 0 else 0.0
        return thrust, min(max(-state[4] / p.dt, -p.max_tilt_rate), p.max_tilt_rate)

    @staticmethod
    def settled(p, state):
        """It climbs, and is upright enough to go on climbing."""
        return state[3] >= 0 and abs(state[4]) < math.acos(GRAVITY / p.max_thrust)

    @staticmethod
    def reward(p, state, control):
        return state[2] / 10 + math.exp(-abs(state[1]))

    @staticmethod
    def terminal(p, state):
        return not 0 < state[1] < 20 or abs(state[4]) > math.pi

    @staticmethod
    def observe(p, state):
        return state[1] / 3, state[2] / 10, state[3] / 3, state[4]

    features = observe

    def start(self, rng):
        return 0.0, self.clearance + rng.uniform(1, 3), 0.0, 0.0, 0.0

    def traces(self, states):
        return [
            Trace("height (m)", states[:, 1], (self.clearance,)),
            Trace("forward speed (m/s)", states[:, 2]),
            Trace("tilt (deg)", np.degrees(states[:, 4])),
        ]

    def draw(self, axes, world):
        x, height, forward, _, tilt = world
        arm = np.array([-0.5, 0.5])
        axes.axhspan(-1, 0, color="#999999")
        axes.axhline(self.clearance, color="#D55E00", linestyle="--")
        axes.plot(x + arm * np.cos(tilt), height - arm * np.sin(tilt), "o-", linewidth=3)
        axes.set(xlim=(x - 9, x + 9), ylim=(-0.5, 5.5), xlabel="x (m)", ylabel="height (m)")
        axes.set_title(f"forward speed {forward:.1f} m/s")
