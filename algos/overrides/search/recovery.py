"""The way back from h < 0, where the evasive manoeuvre would only hold the system outside.

Controls are ranked in rounds: the nominal, a grid, and then finer and finer ones around the best.
Like a search, the same source runs compiled, or as Python around a NumPy system.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ....compiler.kernels.arrays import store, take
from ....compiler.kernels.jit import jitable, kernel
from ....envs.compiled import models
from ....envs.system import Array
from ....envs.view import SystemLike
from ..question import Question, Search
from .segments import distances

RATE = 1.0
LEAST_RATE = 0.1
"""Each second, h must rise by RATE × |h| + LEAST_RATE, until it is 0."""
_TICKS = 5
"""The grid has this many values on each axis."""
_MOST_POINTS = 512
_ZOOMS = 8
_LOOKAHEAD = 2
_TIE = 1e-12

# A control's *rank* is a row of numbers, which are compared in this order. Lower is better.
_DAMAGE = 0
"""By how much the other parts of h fall below their floors."""
_TOO_SLOW = 1
"""1 if h does not rise at the rate, and else 0."""
_BARRIERS = 2
"""For a control that is too slow: −h after its step, and after each step of the look-ahead."""
_DISTANCE = 3 + _LOOKAHEAD
"""The distance from the nominal control, or from ũ for a control that is too slow."""


class _Recovery(NamedTuple):
    model: models.Model
    low: Array
    high: Array
    dt: float
    barrier_lambda: float
    on_grid: Array
    around: Array
    """This and `on_grid` are the `_choices` of the first round, and of each finer one."""


class _Goals(NamedTuple):
    """What the controls of each row are ranked against."""

    targets: Array
    """The h that a step should reach."""
    floors: Array
    """The least that each part of h may fall to."""


def recovery_of(model: models.Model, system: SystemLike) -> Search:
    """Returns the search for the way back.

    It takes the control nearest the nominal that raises h at the rate, or else the one that raises
    it most. Either way it keeps the other parts of h, if any control does.
    """
    low, high = system.limits
    arguments = _Recovery(
        model=model,
        low=low,
        high=high,
        dt=float(system.dt),
        barrier_lambda=float(system.barrier_lambda),
        on_grid=_choices(2 + _TICKS, len(low)),
        around=_choices(3, len(low)),
    )
    return Search(_run, arguments)


def _run(question: Question, recovery: _Recovery) -> Array:
    """Calls the search from Python, so that the gate's kernel need not wait for it to compile."""
    return models.runnable(_recover, recovery.model)(question, recovery)


@functools.cache
def _choices(options: int, axes: int) -> Array:
    """Returns rows with an option for each axis. Those with fewer that are not 0 come first."""
    if options**axes <= _MOST_POINTS:
        rows = np.array(list(itertools.product(range(options), repeat=axes)))
    else:
        # There are too many, so take a sample, the diagonal, and all changes of a single axis.
        drawn = np.random.default_rng(0).integers(options, size=(_MOST_POINTS, axes))
        drawn[:options] = np.arange(options)[:, None]
        on_one_axis = [option * np.eye(axes, dtype=int) for option in range(1, options)]
        rows = np.vstack([drawn, *on_one_axis])
    return rows[np.argsort(np.count_nonzero(rows, axis=1), kind="stable")]


@kernel
def _recover(question: Question, recovery: _Recovery) -> Array:
    states, nominal, evasive, barriers, _ = question
    model, low, high, dt, barrier_lambda, on_grid, around = recovery
    targets = np.minimum(barriers + dt * (LEAST_RATE - RATE * barriers), 0.0)
    goals = _Goals(targets, _floors(models.barrier_parts(model, states), barrier_lambda))
    best = nominal.copy()
    ranks = np.full((len(states), _DISTANCE + 1), np.inf)

    # The options on each axis are the values of the nominal control and of ũ, and the grid's ticks.
    options = np.empty((2 + _TICKS, len(states), len(low)))
    _shift(options, 0, nominal, 0.0, low, high)
    _shift(options, 1, evasive, 0.0, low, high)
    lowest_controls = low + np.zeros_like(nominal)
    for tick in range(_TICKS):
        _shift(options, 2 + tick, lowest_controls, tick / (_TICKS - 1), low, high)
    # A near control that will do rules out most of the grid, so those on one axis go first.
    on_one_axis = 1 + (1 + _TICKS) * len(low)
    for choices in (on_grid[:1], on_grid[1:on_one_axis], on_grid[on_one_axis:]):
        _improve(question, recovery, goals, options, choices, best, ranks)

    # Then they are the best value so far and one on either side, at half the distance each time.
    for zoom in range(1, _ZOOMS + 1):
        for option, side in enumerate((0, -1, 1)):
            _shift(options, option, best, side / (_TICKS - 1) / 2**zoom, low, high)
        _improve(question, recovery, goals, options, around[1:], best, ranks)
    return best


@jitable
def _improve(
    question: Question,
    recovery: _Recovery,
    goals: _Goals,
    options: Array,
    choices: Array,
    best: Array,
    ranks: Array,
) -> None:
    """Ranks the controls that `choices` makes of the `options`, and updates `best` and `ranks`."""
    states, nominal, evasive, _, _ = question
    model = recovery.model
    low = recovery.low
    high = recovery.high
    rows, controls = _contenders(options, choices, nominal, low, high, ranks)
    if len(rows) == 0:
        return
    moved = models.steps(model, take(states, rows), controls)
    parts = models.barrier_parts(model, moved)
    found, slow = _rank(parts, rows, goals.targets, goals.floors, ranks)
    found[:, _DISTANCE] = distances(controls, take(nominal, rows), low, high)
    if len(slow):
        # A control may reach h only later, as acceleration reaches position. Holding it tells.
        moved = take(moved, slow)
        held = take(controls, slow)
        for step in range(1, _LOOKAHEAD + 1):
            moved = models.steps(model, moved, held)
            _set(found, slow, _BARRIERS + step, -_lowest(models.barrier_parts(model, moved)))
        backups = take(take(evasive, rows), slow)
        _set(found, slow, _DISTANCE, distances(held, backups, low, high))
    _keep_best(found, rows, controls, best, ranks)


@kernel
def _shift(
    options: Array, option: int, controls: Array, share: float, low: Array, high: Array
) -> None:
    """Sets one option to the controls, moved by a share of each axis's range."""
    for row, axis in np.ndindex(controls.shape):
        value = controls[row, axis] + share * (high[axis] - low[axis])
        options[option, row, axis] = min(max(value, low[axis]), high[axis])


@kernel
def _floors(parts: Array, barrier_lambda: float) -> Array:
    """Returns the least that each part of h may fall to. The lowest part has no floor.

    A part that holds must meet its own constraint. One that is broken must not get worse.
    """
    floors = np.minimum(parts, (1 - barrier_lambda) * parts)
    for row in range(len(parts)):
        floors[row, parts[row].argmin()] = -np.inf
    return floors


@kernel
def _contenders(
    options: Array, choices: Array, nominal: Array, low: Array, high: Array, ranks: Array
) -> tuple[Array, Array]:
    """Returns rows and controls to rank, but none that is farther than a best one that will do."""
    most = len(nominal) * len(choices)
    count = 0
    rows = np.empty(most, np.int64)
    controls = np.empty((most, len(low)))
    for row in range(len(nominal)):
        will_do = ranks[row, _DAMAGE] <= _TIE and ranks[row, _TOO_SLOW] == 0
        for point in range(len(choices)):
            square = 0.0
            for axis in range(len(low)):
                value = options[choices[point, axis], row, axis]
                controls[count, axis] = value
                square += (2 * (value - nominal[row, axis]) / (high[axis] - low[axis])) ** 2
            rows[count] = row
            is_beaten = will_do and square >= ranks[row, _DISTANCE] ** 2
            # Otherwise the next control is written over this one.
            if not is_beaten:
                count += 1
    return rows[:count], controls[:count]


@kernel
def _lowest(parts: Array) -> Array:
    """Returns each row's lowest part, which is −∞ if any is NaN."""
    lowest = np.full(len(parts), np.inf)
    for row, part in np.ndindex(parts.shape):
        lowest[row] = -np.inf if np.isnan(parts[row, part]) else min(lowest[row], parts[row, part])
    return lowest


@kernel
def _rank(
    parts: Array, rows: Array, targets: Array, floors: Array, ranks: Array
) -> tuple[Array, Array]:
    """Returns the ranks after one step, and which controls are too slow but may yet be best."""
    found = np.zeros((len(rows), _DISTANCE + 1))
    barriers = _lowest(parts)
    slow = np.zeros(len(rows), np.bool_)
    for slot, row in enumerate(rows):
        for part in range(parts.shape[1]):
            found[slot, _DAMAGE] += max(floors[row, part] - parts[slot, part], 0.0)
        if barriers[slot] < targets[row]:
            found[slot, _TOO_SLOW] = 1.0
            found[slot, _BARRIERS] = -barriers[slot]
            slow[slot] = not _is_better(ranks[row, : _BARRIERS + 1], found[slot])
    return found, np.flatnonzero(slow)


@kernel
def _set(found: Array, slots: Array, key: int, values: Array) -> None:
    for index, slot in enumerate(slots):
        found[slot, key] = values[index]


@kernel
def _is_better(first: Array, second: Array) -> bool:
    """Whether the first rank is lower, at the first key in which the two differ."""
    for key in range(len(first)):
        if abs(first[key] - second[key]) > _TIE or np.isnan(first[key]):
            return first[key] < second[key]
    return False


@kernel
def _keep_best(found: Array, rows: Array, controls: Array, best: Array, ranks: Array) -> None:
    for slot, row in enumerate(rows):
        if _is_better(found[slot], ranks[row]):
            store(ranks[row], found[slot])
            store(best[row], controls[slot])
