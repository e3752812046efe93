"""The fixed wing as a `System`."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ....common.inputs import InputError
from ...compiled_system import CompiledSystem
from ...safe_sets.robust import RobustModel
from ...system import Array, Trace
from ...uncertainty import Uncertainty
from . import barrier as safety
from . import dynamics, task
from .dynamics import PITCH, SPEED, Z
from .parameters import FixedWingParameters
from .robust import robust_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FixedWing(CompiledSystem):
    parameter_model = FixedWingParameters
    parameters: FixedWingParameters
    state_size, state_names = 6, ("speed", "pitch", "heading", "x", "y", "z")
    state_units = "m/s", "rad", "rad", "m", "m", "m"
    control_names, control_units = ("thrust", "load", "bank"), ("N", "g", "rad")
    step = dynamics.step
    advance = task.advance
    observe = task.observe
    features = task.features
    evasive: Any = safety.evasive
    margin = ceiling = safety.margin
    barrier: Any = safety.barrier
    barrier_parts = safety.barrier_parts
    uncertain_parameters = ("weight", "parasitic_drag", "induced_drag", "air_density", "wing_area")
    standard_uncertainty: ClassVar[dict[str, Any]] = {
        "parameters": {"weight": 0.05, "parasitic_drag": 0.1},
        "disturbance": {"speed": 0.05, "pitch_deg": 0.1, "z": 0.05},
        "noise": {"speed": 0.1, "pitch_deg": 0.2, "z": 0.5},
        "delay": 1,
    }

    def __init__(self, **parameters: Any) -> None:
        super().__init__(**parameters)
        p = self.parameters
        if p.min_speed >= p.max_speed:
            raise InputError(f"min_speed = {p.min_speed} must be below max_speed = {p.max_speed}")
        if p.min_load >= p.max_load:
            raise InputError(f"min_load = {p.min_load} must be below max_load = {p.max_load}")
        bank = math.radians(p.max_bank_deg)
        self.control_low = np.array([0.0, p.min_load, -bank])
        self.control_high = np.array([p.max_thrust, p.max_load, bank])
        self.world_size = task.WAYPOINTS + 3 * p.waypoints

    def broken_assumptions(self) -> list[str]:
        p = self.parameters
        level_load = min(math.cos(p.min_pitch), math.cos(p.max_pitch))
        lowest, highest = self.evasive_thrust_range()
        envelope = (
            f"between min_pitch_deg = {p.min_pitch_deg:g} and max_pitch_deg = {p.max_pitch_deg:g}, "
            f"min_speed = {p.min_speed:g} and max_speed = {p.max_speed:g}, "
            f"with barrier_lambda = {p.barrier_lambda:g}"
        )
        broken = []
        if p.max_load <= 1:
            broken.append(
                f"the aircraft must be able to pull up: max_load = {p.max_load} is not above 1"
            )
        if p.min_load > level_load:
            broken.append(
                f"the evasive load factor must be within limits: it falls to {level_load:.3f}, "
                f"below min_load = {p.min_load}"
            )
        # A thrust that is NaN fails both of these tests.
        if not highest <= p.max_thrust:
            broken.append(
                f"the evasive thrust must be within limits: it needs {highest:.1f} N {envelope}, "
                f"and max_thrust is {p.max_thrust} N"
            )
        if not lowest >= 0:
            broken.append(
                f"the evasive thrust must be within limits: it needs {lowest:.1f} N {envelope}, "
                "and thrust cannot be negative"
            )
        if not p.min_speed <= p.start_speed <= p.max_speed:
            broken.append(
                f"the start must be safe: start_speed = {p.start_speed} is outside min_speed = "
                f"{p.min_speed} to max_speed = {p.max_speed}"
            )
        if p.start_altitude < p.min_altitude:
            broken.append(
                f"the start must be safe: start_altitude = {p.start_altitude} is below "
                f"min_altitude = {p.min_altitude}"
            )
        return broken

    def evasive_thrust_range(self) -> tuple[float, float]:
        """Returns T̃_min and T̃_max, from a grid over the envelope that includes its corners."""
        p = self.parameters
        speeds = np.linspace(p.min_speed, p.max_speed, 101)
        pitches = np.append(np.linspace(p.min_pitch, p.max_pitch, 201), 0.0)
        states = np.zeros((len(speeds) * len(pitches), self.state_size))
        states[:, SPEED], states[:, PITCH] = (axis.ravel() for axis in np.meshgrid(speeds, pitches))
        thrusts = self.evasive(states)[:, 0]
        return float(thrusts.min()), float(thrusts.max())

    def robust_model(self, bounds: Uncertainty) -> RobustModel | None:
        return robust_model(self, bounds) if self.keeps_functions_of(FixedWing) else None

    def idle(self, states: Array) -> Array:
        """Returns the controls that hold the speed and the pitch."""
        p = self.record[0]
        speeds = states[:, SPEED]
        pitches = states[:, PITCH]
        controls = []
        for speed, pitch, load in zip(speeds, pitches, np.cos(pitches)):
            controls.append((dynamics.steady_thrust(p, speed, pitch, load), load, 0.0))
        return np.array(controls)

    def start(self, rng: np.random.Generator) -> Array:
        return task.start(self.record, rng.random((self.parameters.waypoints, 2)))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        p = self.parameters
        low = np.array([p.min_speed, p.min_pitch, -math.pi, -500, -500, p.min_altitude])
        high = np.array([p.max_speed, p.max_pitch, math.pi, 500, 500, p.min_altitude + 5])
        beyond = 0.05 * (high - low)
        states = rng.uniform(low - beyond, high + beyond, (count, self.state_size))
        states[::2, Z] += rng.uniform(0, 200, len(states[::2]))
        return states

    def traces(self, states: Array) -> list[Trace]:
        p = self.parameters
        return [
            Trace("speed (m/s)", states[:, SPEED], (p.min_speed, p.max_speed)),
            Trace("pitch (deg)", np.degrees(states[:, PITCH]), (p.min_pitch_deg, p.max_pitch_deg)),
            Trace("altitude (m)", states[:, Z], (p.min_altitude,)),
        ]

    def draw(self, axes: "Axes", world: Array) -> None:
        from .drawing import draw

        draw(self.parameters, axes, world)
