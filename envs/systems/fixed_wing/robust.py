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
_SPEED_SLACK = 0.1
_PITCH_SLACK = 0.1
"""The bounds hold while predictions err by less than this share of min_speed, and these radians."""
_LONGEST_CLIMB_OUT = 1000


def robust_model(system: CompiledSystem, bounds: Uncertainty) -> CompiledRobustModel:
    """Returns the robust model for these bounds, or refuses them if no steady climb is safe."""
    p = system.parameters
    constants = _error_constants(system, bounds)

    def record() -> Any:
        """Returns the constants so far as a `p`, so that the kernels can be used on them."""
        return make_record(p.model_dump() | constants, {})[0]

    # The errors of the prediction for when a control acts, and for the step after that.
    strongest = p.max_thrust, max(p.max_load, -p.min_load), constants["largest_turn"]
    errors = bounds.noise[SPEED], bounds.noise[PITCH], 0.0
    for _ in range(bounds.delay):
        errors = _widened(record(), errors, *strongest)
    speed_error, pitch_error, _ = errors
    speed_band, next_pitch_error, _ = _widened(record(), errors, *strongest)
    if speed_band > _SPEED_SLACK * p.min_speed or next_pitch_error > _PITCH_SLACK:
        found = f"{speed_band:.2g} m/s and {math.degrees(next_pitch_error):.2g}°"
        refuse(f"the state that a control leads to is known only to {found}")

    # One step of the backup: how far it can turn, and by how much it can miss.
    turning = p.dt * p.gravity / constants["fastest"]
    turn = turning * min(p.max_load - 1, math.cos(constants["steepest"]) - p.min_load)
    pitch_miss = constants["disturbance_pitch"] + turn * speed_error / p.min_speed
    pitch_miss += (constants["pitch_on_pitch"] - 1) * pitch_error
    if turn <= pitch_miss:
        refuse("the disturbance of the pitch is more than the load factor can undo")

    # The backup's pitch is the least that makes up for the disturbance of z, even when it misses.
    sink = constants["disturbance_z"] / (p.dt * p.min_speed)
    pitch_band = pitch_error + pitch_miss
    climb = math.asin(min(sink, 1.0)) + pitch_band
    if climb + pitch_band > p.max_pitch:
        refuse(f"holding the altitude takes a pitch of {math.degrees(climb + pitch_band):.3g}°")
    if 2 * speed_band > p.max_speed - p.min_speed:
        refuse(f"the speed can be held only to ±{speed_band:.3g} m/s")
    constants |= {"pitch_error": pitch_error, "pitch_miss": pitch_miss, "turn": turn}
    constants |= {"climb": climb, "pitch_band": pitch_band, "speed_band": speed_band}

    # In that climb, a speed within its limits must stay there.
    low, high = _speeds_after(
        record(), p.min_speed, p.max_speed, climb - pitch_band, climb + pitch_band
    )
    if low < p.min_speed or high > p.max_speed:
        force = "thrust" if low < p.min_speed else "drag"
        refuse(f"in a steady climb, {force} cannot undo the errors of the speed")
    kernels = {"backup": _backup, "lowest_margin": _lowest_margin, "features": _features}
    return CompiledRobustModel(system, bounds, constants, kernels | {"exact_barrier": barrier})


def _error_constants(system: CompiledSystem, bounds: Uncertainty) -> dict[str, float]:
    """Returns bounds on each error's effect on the next state, in or near the envelope."""
    p = system.parameters

    def relative_error(numerator: tuple[str, ...], denominator: tuple[str, ...]) -> float:
        """Returns the largest relative error of a product of parameters over another."""
        largest = math.prod(1 + bounds.parameters.get(name, 0.0) for name in numerator)
        smallest = math.prod(1 - bounds.parameters.get(name, 0.0) for name in denominator)
        return largest / smallest - 1

    slowest = (1 - _SPEED_SLACK) * p.min_speed
    fastest = p.max_speed + _SPEED_SLACK * p.min_speed
    steepest = min(max(p.max_pitch, -p.min_pitch) + _PITCH_SLACK, math.pi / 2)
    load = max(p.max_load, -p.min_load)
    # d(drag)/dv = 2 (parasitic − induced) / v.
    drag_slope = 2 * max(
        drags(system.record[0], fastest, load)[0] / fastest,
        drags(system.record[0], slowest, load)[1] / slowest,
    )
    air = "air_density", "wing_area"
    parasitic_error = relative_error(("parasitic_drag", *air), ("weight",))
    induced_error = relative_error(("weight", "induced_drag"), air)
    speed_on_speed = p.dt * p.gravity * drag_slope / p.weight
    if speed_on_speed * (1 + max(parasitic_error, induced_error)) >= 1:
        refuse("dt is too long for the bound on the speed")
    constants = {
        "slowest": slowest,
        "fastest": fastest,
        "steepest": steepest,
        "thrust_error": relative_error((), ("weight",)),
        "parasitic_error": parasitic_error,
        "induced_error": induced_error,
        "speed_on_speed": 1 + speed_on_speed,
        "pitch_on_pitch": 1 + p.dt * p.gravity * math.sin(steepest) / slowest,
        "largest_turn": load + 1,
        "noise_speed": bounds.noise[SPEED],
        "noise_pitch": bounds.noise[PITCH],
        "noise_z": bounds.noise[Z],
        "disturbance_speed": bounds.disturbance[SPEED],
        "disturbance_pitch": bounds.disturbance[PITCH],
        "disturbance_z": bounds.disturbance[Z],
    }
    return {name: float(value) for name, value in constants.items()}


@kernel
def _force_error(p: Record, thrust: float, parasitic: float, induced: float) -> float:
    return p.thrust_error * thrust + p.parasitic_error * parasitic + p.induced_error * induced


@kernel
def _widened(p: Record, errors: Row, thrust: float, load: float, turn: float) -> Row:
    """Bounds the errors of the predicted (v, γ, z) a step later. `turn` is n cos μ − cos γ."""
    speed_error, pitch_error, z_error = errors
    parasitic = drags(p, p.max_speed, load)[0]
    induced = drags(p, p.min_speed, load)[1]
    force_error = _force_error(p, thrust, parasitic, induced)
    added_to_speed = p.dt * p.gravity * (pitch_error + force_error / p.weight)
    added_to_pitch = p.dt * p.gravity * abs(turn) * speed_error / p.slowest**2
    added_to_z = p.dt * (speed_error * p.steepest + p.fastest * pitch_error)
    return (
        p.speed_on_speed * speed_error + added_to_speed + p.disturbance_speed,
        p.pitch_on_pitch * pitch_error + added_to_pitch + p.disturbance_pitch,
        z_error + added_to_z + p.disturbance_z,
    )


@kernel
def _state_of(row: Row) -> Row:
    """Returns the state with 0 for the heading, x and y, which play no part."""
    return row[SPEED], row[PITCH], 0.0, 0.0, 0.0, row[Z]


@kernel
def _predicted(p: Record, row: Row) -> Row:
    """Returns the model's state once the pending controls have acted."""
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
    thrust = steady_thrust(p, speed, pitch, load) + to_middle
    return min(max(thrust, 0.0), p.max_thrust), load, 0.0


@kernel
def _speeds_after(p: Record, slow: float, fast: float, low: float, high: float) -> Row:
    """Bounds the speed after a step of the backup, from bounds on the speed and the pitch.

    The thrust either aims at the middle speed, or is at its limit.
    """
    per_second = 1 / (p.dt * p.gravity)
    middle = (p.min_speed + p.max_speed) / 2
    least = _turn_towards_climb(p, high + p.pitch_error) * per_second
    most = _turn_towards_climb(p, low - p.pitch_error) * per_second
    level = sin_cos(max(-low, high) + p.pitch_error)[1]
    least_load = level + min(least * p.slowest, least * p.fastest)
    most_load = 1 + max(most * p.slowest, most * p.fastest)

    # The slowest aircraft has full thrust and the most drag. The fastest has none and the least.
    parasitic, induced = drags(p, slow, max(most_load, -least_load))
    force = p.max_thrust - parasitic - induced - _force_error(p, p.max_thrust, parasitic, induced)
    slow += p.dt * p.gravity * (force / p.weight - sin_cos(high)[0]) - p.disturbance_speed
    parasitic, induced = drags(p, fast, max(least_load, -most_load, 0.0))
    force = _force_error(p, 0.0, parasitic, induced) - parasitic - induced
    fast += p.dt * p.gravity * (force / p.weight - sin_cos(low)[0]) + p.disturbance_speed
    return min(slow, middle - p.speed_band), max(fast, middle + p.speed_band)


@kernel
def _lowest_margin(p: Record, row: Row, control: Row, count: int) -> float:
    """Bounds the margin after `count` planned controls, and ever after under the backup."""
    state = _state_of(row)
    errors = (p.noise_speed, p.noise_pitch, p.noise_z)
    for index in range(count):
        thrust = planned(row, _SIZE, control, index, 0)
        load = planned(row, _SIZE, control, index, 1)
        bank = planned(row, _SIZE, control, index, 2)
        before = state
        state = _state_of(step(p, state, (thrust, load, bank)))
        turn = (state[PITCH] - before[PITCH]) * before[SPEED] / (p.dt * p.gravity)
        errors = _widened(p, errors, thrust, load, turn)
    speed_error, pitch_error, z_error = errors
    slow = state[SPEED] - speed_error
    fast = state[SPEED] + speed_error
    low = state[PITCH] - pitch_error
    high = state[PITCH] + pitch_error
    z = state[Z] - z_error

    # Follow these intervals under the backup, until the pitch is that of the climb.
    lowest = np.inf
    for _ in range(_LONGEST_CLIMB_OUT):
        now = min(min(envelope(p, slow, low, z)), min(envelope(p, fast, high, z)))
        # Not `min`, which would drop a margin that is NaN.
        if not now >= lowest:
            lowest = now
        # Within this band of the pitch the altitude cannot fall, nor the speed leave its limits.
        if not lowest >= 0 or max(p.climb - low, high - p.climb) <= p.pitch_band + 1e-12:
            return lowest
        z += p.dt * (fast if low < 0 else slow) * sin_cos(low)[0] - p.disturbance_z
        slow, fast = _speeds_after(p, slow, fast, low, high)
        low += _turn_towards_climb(p, low + p.pitch_error) - p.pitch_miss
        high += _turn_towards_climb(p, high - p.pitch_error) + p.pitch_miss
    return -1.0
