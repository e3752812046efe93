"""The fixed wing's motion."""

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from .parameters import FixedWingParameters

SPEED, PITCH, HEADING, X, Y, Z = range(6)


@kernel
def drags(p: FixedWingParameters, speed: float, load: float) -> tuple[float, float]:
    """Parasitic and induced drag, in newtons."""
    pressure_force = 0.5 * p.air_density * speed**2 * p.wing_area
    return p.parasitic_drag * pressure_force, p.induced_drag * (
        load * p.weight
    ) ** 2 / pressure_force


@kernel
def steady_thrust(p: FixedWingParameters, speed: float, pitch: float, load: float) -> float:
    """The thrust that holds the speed: drag plus weight along the path, in newtons."""
    parasitic, induced = drags(p, speed, load)
    return parasitic + induced + p.weight * sin_cos(pitch)[0]


@kernel
def step(p: FixedWingParameters, state: Row, control: Row) -> Row:
    speed, pitch, heading = state[SPEED], state[PITCH], state[HEADING]
    thrust, load, bank = control[0], control[1], control[2]
    sin_pitch, cos_pitch = sin_cos(pitch)
    sin_bank, cos_bank = sin_cos(bank)
    sin_heading, cos_heading = sin_cos(heading)
    ground_speed = speed * cos_pitch
    return (
        speed + p.dt * p.gravity * (thrust - steady_thrust(p, speed, pitch, load)) / p.weight,
        pitch + p.dt * p.gravity * (load * cos_bank - cos_pitch) / speed,
        heading + p.dt * p.gravity * load * sin_bank / ground_speed,
        state[X] + p.dt * ground_speed * cos_heading,
        state[Y] + p.dt * ground_speed * sin_heading,
        state[Z] + p.dt * speed * sin_pitch,
    )
