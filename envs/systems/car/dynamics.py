"""The kinematic bicycle model. A car is (x, y, v, ψ), and `slip` is the paper's sin β."""

from math import atan

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from .parameters import CarParameters

X, Y, SPEED, HEADING = range(4)
LEAD_1, LEAD_2, EGO = 0, 4, 8


@kernel
def sqrt(value: float) -> float:
    """Unlike `math.sqrt`, this compiles to an instruction that can take several points at once."""
    return value**0.5


@kernel
def car_at(state: Row, car: int) -> Row:
    return state[car + X], state[car + Y], state[car + SPEED], state[car + HEADING]


@kernel
def slip_of(p: CarParameters, steering: float) -> float:
    sine, cosine = sin_cos(steering)
    across, along = sine * p.rear_length, cosine * (p.front_length + p.rear_length)
    return across / sqrt(across**2 + along**2)


@kernel
def steering_of(p: CarParameters, slip: float) -> float:
    return atan(slip / sqrt(1 - slip**2) * (p.front_length + p.rear_length) / p.rear_length)


@kernel
def move(p: CarParameters, car: Row, acceleration: float, slip: float) -> Row:
    """One car's next (x, y, v, ψ). No car reverses."""
    return move_facing(p, car, sin_cos(car[HEADING]), acceleration, slip)


@kernel
def move_facing(p: CarParameters, car: Row, facing: Row, acceleration: float, slip: float) -> Row:
    """For a caller that has `facing`, the sine and cosine of the heading, already."""
    x, y, speed, heading = car
    sine, cosine = facing
    travel = p.dt * speed
    slip_cosine = sqrt(1 - slip**2)
    # The brackets are cos(ψ + β) and sin(ψ + β).
    return (
        x + travel * (cosine * slip_cosine - sine * slip),
        y + travel * (sine * slip_cosine + cosine * slip),
        max(0.0, speed + p.dt * acceleration),
        heading + travel / p.rear_length * slip,
    )


@kernel
def move_lead(p: CarParameters, car: Row, acceleration: float) -> Row:
    """Leads do not turn."""
    x, y, speed, _ = car
    return move(p, (x, y, speed, 0.0), acceleration, 0.0)


@kernel
def move_ego(p: CarParameters, state: Row, control: Row) -> Row:
    return move(p, car_at(state, EGO), control[0], slip_of(p, control[1]))


@kernel
def step(p: CarParameters, state: Row, control: Row) -> Row:
    """The barrier's model: it cannot know what the leads will do, so both brake hardest."""
    first = move_lead(p, car_at(state, LEAD_1), -p.lead_acceleration)
    second = move_lead(p, car_at(state, LEAD_2), -p.lead_acceleration)
    return first + second + move_ego(p, state, control)
