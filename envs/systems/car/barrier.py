"""The car's safety margin, barrier and evasive manoeuvre."""

from math import inf

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from ..double_integrator.dynamics import acceleration_towards, stopping_position
from .dynamics import (
    EGO,
    HEADING,
    LEAD_1,
    LEAD_2,
    SPEED,
    X,
    Y,
    car_at,
    move_facing,
    slip_of,
    steering_of,
)
from .parameters import CarParameters


@kernel
def domain(p: CarParameters, state: Row) -> bool:
    """The car does not reverse. Backwards and facing the other way, it would close on a lead."""
    return state[EGO + SPEED] >= 0


@kernel
def clear_of_leads(in_lane_1: float, in_lane_2: float, lead_1: float, lead_2: float) -> float:
    """Keep to one lane behind its lead, or stay behind both. "And" is min, and "or" is max."""
    return max(min(in_lane_1, lead_1), min(in_lane_2, lead_2), min(lead_1, lead_2))


@kernel
def _on_road(p: CarParameters, edges: Row, lead_1: float, lead_2: float) -> Row:
    """The branches of h_car's tree but its speed term."""
    low, high = edges
    clear = clear_of_leads(p.lane_width - high, low - p.lane_width, lead_1, lead_2)
    return low, 2 * p.lane_width - high, clear


@kernel
def _edges(p: CarParameters, ego: Row) -> Row:
    """The lowest and highest y that the car's body covers."""
    return _edges_facing(p, ego[Y], sin_cos(ego[HEADING]))


@kernel
def _edges_facing(p: CarParameters, y: float, facing: Row) -> Row:
    offset = p.front_length * abs(facing[0]) + p.car_width / 2 * abs(facing[1])
    return y - offset, y + offset


@kernel
def _evasive_inputs(p: CarParameters, ego: Row, max_slip: float) -> Row:
    """Acceleration and sin β that brake and straighten the car."""
    speed, heading = ego[SPEED], ego[HEADING]
    straightening = -p.rear_length / (p.dt * speed) * heading if speed != 0 else 0.0
    slip = min(max(straightening, -max_slip), max_slip)
    return acceleration_towards(speed, 0.0, p.evasive_braking, p.dt), slip


@kernel
def swept_edges(p: CarParameters, ego: Row) -> tuple[float, float, int]:
    """The edges over the whole evasive manoeuvre, which give all four lane barriers, and the
    number of steps until the car is straight or at rest."""
    lowest = inf
    highest = -inf
    steps = 0
    max_slip = slip_of(p, p.max_steering)
    while True:
        facing = sin_cos(ego[HEADING])
        low, high = _edges_facing(p, ego[Y], facing)
        lowest = min(lowest, low)
        highest = max(highest, high)
        if not (ego[HEADING] != 0 and ego[SPEED] > 0):
            return lowest, highest, steps
        acceleration, slip = _evasive_inputs(p, ego, max_slip)
        x, y, speed, heading = move_facing(p, ego, facing, acceleration, slip)
        # A slip within its limit straightens the car exactly, but for rounding.
        ego = x, y, speed, heading if abs(slip) == max_slip else 0.0
        steps += 1


@kernel
def _spare_gap(p: CarParameters, gap: float, speed: float, headway: float) -> float:
    return gap - p.min_gap - headway * speed


@kernel
def lead_barrier(p: CarParameters, lead: Row, ego: Row, braking: float) -> float:
    """h_lead: the spare gap once both cars have braked to a stop."""
    speed = max(0.0, ego[SPEED])
    lead_stop = stopping_position(lead[X], min(lead[SPEED], speed), p.lead_acceleration, p.dt)
    ego_stop = stopping_position(ego[X], speed, braking, p.dt)
    return _spare_gap(p, lead_stop - ego_stop, speed, p.headway)


@kernel
def clearance(p: CarParameters, state: Row, headway: float) -> float:
    """The tree over the present positions. Without headway, a negative value is a crash."""
    ego = car_at(state, EGO)
    lead_1 = _spare_gap(p, state[LEAD_1 + X] - ego[X], ego[SPEED], headway)
    lead_2 = _spare_gap(p, state[LEAD_2 + X] - ego[X], ego[SPEED], headway)
    return min(_on_road(p, _edges(p, ego), lead_1, lead_2))


@kernel
def _spare_speed(p: CarParameters, state: Row) -> float:
    return p.speed_limit - max(0.0, state[EGO + SPEED])


@kernel
def margin(p: CarParameters, state: Row) -> float:
    return min(_spare_speed(p, state), clearance(p, state, p.headway))


@kernel
def _parts_given(p: CarParameters, state: Row, edges: Row) -> Row:
    ego = car_at(state, EGO)
    lead_1 = lead_barrier(p, car_at(state, LEAD_1), ego, p.evasive_braking)
    lead_2 = lead_barrier(p, car_at(state, LEAD_2), ego, p.evasive_braking)
    return (_spare_speed(p, state), *_on_road(p, edges, lead_1, lead_2))


@kernel
def barrier_parts(p: CarParameters, state: Row) -> Row:
    low, high, _ = swept_edges(p, car_at(state, EGO))
    return _parts_given(p, state, (low, high))


@kernel
def barrier(p: CarParameters, state: Row) -> float:
    """h_car."""
    return min(barrier_parts(p, state))


@kernel
def ceiling(p: CarParameters, state: Row) -> float:
    """h_car without the rollout, which can only lower it."""
    return min(_parts_given(p, state, _edges(p, car_at(state, EGO))))


@kernel
def evasive(p: CarParameters, state: Row) -> Row:
    """ũ: brake, and steer parallel to the road."""
    acceleration, slip = _evasive_inputs(p, car_at(state, EGO), slip_of(p, p.max_steering))
    return acceleration, steering_of(p, slip)
