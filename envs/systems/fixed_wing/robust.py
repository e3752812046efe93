"""The fixed wing's robust model: climb gently at the middle speed, with intervals around that."""

import math
from typing import Any

import numpy as np

from ....compiler.kernels.arrays import Record, Row
from ....compiler.kernels.jit import kernel
from ....compiler.kernels.trig import sin_cos
from ...compiled.dispatch import make_record
from ...compiled.robust import CompiledRobustModel, planned
from ...compiled_system import CompiledSystem
from ...safe_sets.robust import refuse
from ...uncertainty import Uncertainty
from .barrier import barrier, envelope
from .dynamics import PITCH, SPEED, Z, drags, steady_thrust, step
from .task import features

_SIZE = 6
_SPEED_SLACK, _PITCH_SLACK = 0.1, 0.1
"""The bounds hold while predictions err by less than this share of min_speed, and these radians."""
_LONGEST_CLIMB_OUT = 1000


def robust_model(system: CompiledSystem, bounds: Uncertainty) -> CompiledRobustModel:
    p = system.parameters
    constants = _growth(system, bounds)

    def record() -> Any:
        return make_record(p.model_dump() | constants, {})[0]

    errors = bounds.noise[SPEED], bounds.noise[PITCH], 0.0
    strongest = p.max_thrust, max(p.max_load, -p.min_load), constants["largest_turn"]
    history = [errors]
    for _ in range(bounds.delay + 1):
        history.append(_widened(record(), history[-1], *strongest))
    if history[-1][0] > _SPEED_SLACK * p.min_speed or history[-1][1] > _PITCH_SLACK:
        found = f"{history[-1][0]:.2g} m/s and {math.degrees(history[-1][1]):.2g}°"
        refuse(f"the state that a control leads to is known only to {found}")
    speed_error, pitch_error, _ = history[-2]

    # One step of the backup: how far it can turn, and by how much it can miss.
    turning = p.dt * p.gravity / constants["fastest"]
    turn = turning * min(p.max_load - 1, math.cos(constants["steepest"]) - p.min_load)
    pitch_miss = constants["push_pitch"] + turn * speed_error / p.min_speed
    pitch_miss += (constants["pitch_on_pitch"] - 1) * pitch_error
    if turn <= pitch_miss:
        refuse("the disturbance of the pitch is more than the load factor can undo")
    speed_band = _widened(record(), history[-2], *strongest)[0]
    sink = constants["push_z"] / (p.dt * p.min_speed)
    pitch_band = pitch_error + pitch_miss
    climb = math.asin(min(sink, 1.0)) + pitch_band
    if climb + pitch_band > p.max_pitch:
        refuse(f"holding the altitude takes a pitch of {math.degrees(climb + pitch_band):.3g}°")
    if 2 * speed_band > p.max_speed - p.min_speed:
        refuse(f"the speed can be held only to ±{speed_band:.3g} m/s")
    constants |= {"pitch_error": pitch_error, "pitch_miss": pitch_miss, "turn": turn}
    constants |= {"climb": climb, "pitch_band": pitch_band, "speed_band": speed_band}

    low, high = _speeds_after(
        record(), p.min_speed, p.max_speed, climb - pitch_band, climb + pitch_band
    )
    if low < p.min_speed or high > p.max_speed:
        force = "thrust" if low < p.min_speed else "drag"
        refuse(f"in a steady climb, {force} cannot undo the errors of the speed")
    kernels = {"backup": _backup, "lowest_margin": _lowest_margin, "features": _features}
    return CompiledRobustModel(system, bounds, constants, kernels | {"exact_barrier": barrier})


def _growth(system: CompiledSystem, bounds: Uncertainty) -> dict[str, float]:
    """Bounds on each error's effect on the next state, anywhere in or near the envelope."""
    p = system.parameters

    def spread(*below: str, above: tuple[str, ...] = ()) -> float:
        """The largest relative error of a product of parameters over others."""
        error = {name: bounds.parameters.get(name, 0.0) for name in (*above, *below)}
        return math.prod(1 + error[n] for n in above) / math.prod(1 - error[n] for n in below) - 1

    slowest, fastest = (1 - _SPEED_SLACK) * p.min_speed, p.max_speed + _SPEED_SLACK * p.min_speed
    steepest = min(max(p.max_pitch, -p.min_pitch) + _PITCH_SLACK, math.pi / 2)
    load = max(p.max_load, -p.min_load)
    # d(drag)/dv = 2 (parasitic − induced) / v.
    slope = 2 * max(
        drags(system.record[0], fastest, load)[0] / fastest,
        drags(system.record[0], slowest, load)[1] / slowest,
    )
    air = "air_density", "wing_area"
    parasitic = spread("weight", above=("parasitic_drag", *air))
    induced = spread(*air, above=("weight", "induced_drag"))
    if (speed_on_speed := p.dt * p.gravity * slope / p.weight) * (1 + max(parasitic, induced)) >= 1:
        refuse("dt is too long for the bound on the speed")
    constants = {
        **{"slowest": slowest, "fastest": fastest, "steepest": steepest},
        **{
            "thrust_error": spread("weight"),
            "parasitic_error": parasitic,
            "induced_error": induced,
        },
        "speed_on_speed": 1 + speed_on_speed,
        "pitch_on_pitch": 1 + p.dt * p.gravity * math.sin(steepest) / slowest,
        "largest_turn": load + 1,
    }
    for part, values in (("noise", bounds.noise), ("push", bounds.disturbance)):
        constants |= {
            f"{part}_{n}": values[at] for n, at in (("speed", SPEED), ("pitch", PITCH), ("z", Z))
        }
    return {name: float(value) for name, value in constants.items()}


@kernel
def _force_error(p: Record, thrust: float, parasitic: float, induced: float) -> float:
    return p.thrust_error * thrust + p.parasitic_error * parasitic + p.induced_error * induced


@kernel
def _widened(p: Record, errors: Row, thrust: float, load: float, turn: float) -> Row:
    """Bounds on the predicted (v, γ, z)'s errors a step later. `turn` is n cos μ − cos γ."""
    speed, pitch, z = errors
    force = _force_error(p, thrust, drags(p, p.max_speed, load)[0], drags(p, p.min_speed, load)[1])
    return (
        p.speed_on_speed * speed + p.dt * p.gravity * (pitch + force / p.weight) + p.push_speed,
        p.pitch_on_pitch * pitch
        + p.dt * p.gravity * abs(turn) * speed / p.slowest**2
        + p.push_pitch,
        z + p.dt * (speed * p.steepest + p.fastest * pitch) + p.push_z,
    )


@kernel
def _state_of(row: Row) -> Row:
    """Without the heading, x and y, which play no part."""
    return row[SPEED], row[PITCH], 0.0, 0.0, 0.0, row[Z]


@kernel
def _predicted(p: Record, row: Row) -> Row:
    state = _state_of(row)
    for at in range(_SIZE, len(row), 3):
        state = _state_of(step(p, state, (row[at], row[at + 1], row[at + 2])))
    return state


@kernel
def _features(p: Record, row: Row) -> Row:
    return features(p, _predicted(p, row))


@kernel
def _turn_towards_climb(p: Record, pitch: float) -> float:
    return min(max(p.climb - pitch, -p.turn), p.turn)


@kernel
def _backup(p: Record, row: Row) -> Row:
    state = _predicted(p, row)
    speed = state[SPEED]
    pitch = state[PITCH]
    per_second = 1 / (p.dt * p.gravity)
    load = sin_cos(pitch)[1] + _turn_towards_climb(p, pitch) * speed * per_second
    load = min(max(load, p.min_load), p.max_load)
    to_middle = ((p.min_speed + p.max_speed) / 2 - speed) * p.weight * per_second
    return min(max(steady_thrust(p, speed, pitch, load) + to_middle, 0.0), p.max_thrust), load, 0.0


@kernel
def _speeds_after(p: Record, slow: float, fast: float, low: float, high: float) -> Row:
    """Bounds on the speed after a step of the backup, from bounds on the speed and the pitch.

    The thrust either aims at the middle speed, or is at its limit.
    """
    per_second, middle = 1 / (p.dt * p.gravity), (p.min_speed + p.max_speed) / 2
    least = _turn_towards_climb(p, high + p.pitch_error) * per_second
    most = _turn_towards_climb(p, low - p.pitch_error) * per_second
    level = sin_cos(max(-low, high) + p.pitch_error)[1]
    least_load = level + min(least * p.slowest, least * p.fastest)
    most_load = 1 + max(most * p.slowest, most * p.fastest)

    parasitic, induced = drags(p, slow, max(most_load, -least_load))
    force = p.max_thrust - parasitic - induced - _force_error(p, p.max_thrust, parasitic, induced)
    slow += p.dt * p.gravity * (force / p.weight - sin_cos(high)[0]) - p.push_speed
    parasitic, induced = drags(p, fast, max(least_load, -most_load, 0.0))
    force = _force_error(p, 0.0, parasitic, induced) - parasitic - induced
    fast += p.dt * p.gravity * (force / p.weight - sin_cos(low)[0]) + p.push_speed
    return min(slow, middle - p.speed_band), max(fast, middle + p.speed_band)


@kernel
def _lowest_margin(p: Record, row: Row, control: Row, count: int) -> float:
    state = _state_of(row)
    errors = (p.noise_speed, p.noise_pitch, p.noise_z)
    for index in range(count):
        thrust = planned(row, _SIZE, control, index, 0)
        load = planned(row, _SIZE, control, index, 1)
        before = state
        state = _state_of(step(p, state, (thrust, load, planned(row, _SIZE, control, index, 2))))
        turn = (state[PITCH] - before[PITCH]) * before[SPEED] / (p.dt * p.gravity)
        errors = _widened(p, errors, thrust, load, turn)
    slow, fast = state[SPEED] - errors[0], state[SPEED] + errors[0]
    low = state[PITCH] - errors[1]
    high = state[PITCH] + errors[1]
    z = state[Z] - errors[2]

    lowest = np.inf
    for _ in range(_LONGEST_CLIMB_OUT):
        now = min(min(envelope(p, slow, low, z)), min(envelope(p, fast, high, z)))
        lowest = now if not now >= lowest else lowest
        # Within this band of the pitch the altitude cannot fall, nor the speed leave its limits.
        if not lowest >= 0 or max(p.climb - low, high - p.climb) <= p.pitch_band + 1e-12:
            return lowest
        z += p.dt * (fast if low < 0 else slow) * sin_cos(low)[0] - p.push_z
        slow, fast = _speeds_after(p, slow, fast, low, high)
        low += _turn_towards_climb(p, low + p.pitch_error) - p.pitch_miss
        high += _turn_towards_climb(p, high - p.pitch_error) + p.pitch_miss
    return -1.0
