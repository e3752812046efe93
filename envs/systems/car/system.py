"""The car as a `System`."""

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
from .dynamics import EGO, HEADING, LEAD_1, LEAD_2, SPEED, X, Y
from .parameters import CarParameters
from .robust import robust_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEADS = np.array([LEAD_1, LEAD_2])


class Car(CompiledSystem):
    parameter_model = CarParameters
    parameters: CarParameters
    state_size, world_size = 12, task.WORLD_SIZE
    state_names = tuple(
        f"{car}{name}"
        for car in ("lead_1_", "lead_2_", "")
        for name in ("x", "y", "speed", "heading")
    )
    state_units = ("m", "m", "m/s", "rad") * 3
    control_names, control_units = ("acceleration", "steering"), ("m/s^2", "rad")
    step = dynamics.step
    advance = task.advance
    observe = task.observe
    features = task.features
    margin = safety.margin
    evasive = safety.evasive
    ceiling = safety.ceiling
    barrier: Any = safety.barrier
    barrier_parts = safety.barrier_parts
    domain = staticmethod(safety.domain)
    uncertain_parameters = ("front_length", "rear_length")
    standard_uncertainty: ClassVar[dict[str, Any]] = {
        "parameters": {"front_length": 0.05, "rear_length": 0.05},
        "disturbance": {"y": 0.005, "heading_deg": 0.01, "speed": 0.01},
        "noise": {
            **{"y": 0.02, "heading_deg": 0.05, "speed": 0.1},
            **{"lead_1_speed": 0.1, "lead_2_speed": 0.1, "lead_1_x": 0.5, "lead_2_x": 0.5},
        },
        "delay": 1,
    }

    def __init__(self, **parameters: Any) -> None:
        super().__init__(**parameters)
        p = self.parameters
        if p.lead_min_distance > p.lead_max_distance:
            raise InputError(
                f"lead_min_distance = {p.lead_min_distance} must not exceed "
                f"lead_max_distance = {p.lead_max_distance}"
            )
        self.control_high = np.array([p.max_acceleration, p.max_steering])
        self.control_low = -self.control_high

    def broken_assumptions(self) -> list[str]:
        p = self.parameters
        broken = []
        if p.evasive_braking > p.max_acceleration:
            broken.append(
                "the evasive manoeuvre must be within the actuator limit: evasive_braking = "
                f"{p.evasive_braking} exceeds max_acceleration = {p.max_acceleration}"
            )
        if p.evasive_braking > p.lead_acceleration:
            broken.append(
                "the ego car must not brake harder than the leads are assumed to: evasive_braking "
                f"= {p.evasive_braking} exceeds lead_acceleration = {p.lead_acceleration}"
            )
        if p.car_width > p.lane_width:
            broken.append(
                f"a car must fit its lane: car_width = {p.car_width} exceeds lane_width = "
                f"{p.lane_width}"
            )
        start_speed = p.start_speed_share * p.target_speed
        if start_speed > p.speed_limit:
            broken.append(
                f"the start must be safe: start_speed_share × target_speed = {start_speed:.4g} "
                f"exceeds speed_limit = {p.speed_limit}"
            )
        return broken

    def robust_model(self, bounds: Uncertainty) -> RobustModel | None:
        return robust_model(self, bounds) if self.keeps_functions_of(Car) else None

    def disturbance_scale(self, states: Array) -> Array:
        return states[:, EGO + SPEED] / self.parameters.speed_limit

    def start(self, rng: np.random.Generator) -> Array:
        world, safe = task.start(self.record, rng.random())
        if not safe:
            raise InputError(
                f"no safe start in {task.START_TRIES} draws of the leads: raise lead_max_distance "
                f"= {self.parameters.lead_max_distance}, or lower start_speed_share or headway"
            )
        return world

    def rollout_length(self, speed: float, heading: float) -> int:
        """Returns for how many steps the lane barriers follow the evasive manoeuvre."""
        return safety.swept_edges(self.record[0], (0.0, 0.0, float(speed), float(heading)))[2]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        p = self.parameters
        states = np.zeros((count, self.state_size))
        states[:, EGO + X] = rng.uniform(0, 3000, count)
        states[:, EGO + Y] = rng.uniform(0, 2 * p.lane_width, count)
        states[:, EGO + SPEED] = rng.uniform(-0.05, 1.05, count).clip(0) * p.speed_limit
        states[:, EGO + HEADING] = rng.normal(0, math.radians(3), count)
        reach = p.min_gap + p.speed_limit * (p.headway + p.speed_limit / p.evasive_braking / 2)
        gaps = rng.uniform(0, 1.2 * reach, (count, 2))
        states[:, _LEADS + X] = states[:, EGO + X, None] + gaps
        states[:, _LEADS + Y] = 0.5 * p.lane_width, 1.5 * p.lane_width
        states[:, _LEADS + SPEED] = rng.uniform(-0.05, 1, (count, 2)).clip(0) * p.lead_max_speed
        return states

    def traces(self, states: Array) -> list[Trace]:
        p = self.parameters
        lane = np.where(states[:, EGO + Y] < p.lane_width, LEAD_1, LEAD_2)
        gap = states[np.arange(len(states)), lane + X] - states[:, EGO + X]
        road = p.car_width / 2, 2 * p.lane_width - p.car_width / 2
        return [
            Trace("speed (m/s)", states[:, EGO + SPEED], (p.speed_limit,)),
            Trace("y (m)", states[:, EGO + Y], road),
            Trace(
                "gap in lane less\nheadway (m)",
                gap - p.headway * states[:, EGO + SPEED],
                (p.min_gap,),
            ),
        ]

    def draw(self, axes: "Axes", world: Array) -> None:
        from .drawing import draw

        draw(self.parameters, axes, world)
