"""The way back from h < 0, where the evasive manoeuvre would only hold the system outside.

Controls are ranked in rounds: the nominal, a grid, and then finer and finer ones around the best.
Like a search, the same source runs compiled, or as Python around a NumPy system.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ....compiler.kernels.arrays import store, take
from ....compiler.kernels.jit import jitable, kernel
from ....envs.compiled import models
from ....envs.system import Array
from ....envs.view import SystemLike
from ..question import Question, Search
from .segments import distances

RATE, LEAST_RATE = 1.0, 0.1
"""Each second, h must rise by RATE × |h| + LEAST_RATE, until it is 0."""
_TICKS, _MOST_POINTS, _ZOOMS, _LOOKAHEAD = 5, 512, 8, 2
_TIE = 1e-12
# What ranks a control, by falling priority. Lower is better.
_DAMAGE = 0
_TOO_SLOW = 1
_BARRIERS = 2
_DISTANCE = 3 + _LOOKAHEAD


class _Recovery(NamedTuple):
    model: models.Model
    low: Array
    high: Array
    dt: float
    barrier_lambda: float
    on_grid: Array
    around: Array
    """This and `on_grid` are the `_choices` of the first round, and of each finer one."""


def recovery_of(model: models.Model, system: SystemLike) -> Search:
    """A search for the control nearest the nominal that raises h at the rate, else the one that
    raises it most. Either way it keeps the other parts of h, if any control does."""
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
    """Not as part of the gate's kernel, which would then wait for this one to compile."""
    return models.runnable(_recover, recovery.model)(question, recovery)


@functools.cache
def _choices(options: int, axes: int) -> Array:
    """Rows of one option for each axis. Those that change fewer axes from option 0 come first."""
    if options**axes <= _MOST_POINTS:
        rows = np.array(list(itertools.product(range(options), repeat=axes)))
    else:
        drawn = np.random.default_rng(0).integers(options, size=(_MOST_POINTS, axes))
        drawn[:options] = np.arange(options)[:, None]
        rows = np.vstack(
            [drawn, *(option * np.eye(axes, dtype=int) for option in range(1, options))]
        )
    return rows[np.argsort(np.count_nonzero(rows, axis=1), kind="stable")]


@kernel
def _recover(question: Question, recovery: _Recovery) -> Array:
    states, nominal, evasive, barriers, _ = question
    model, low, high, dt, barrier_lambda, on_grid, around = recovery
    targets = np.minimum(barriers + dt * (LEAST_RATE - RATE * barriers), 0.0)
    floors = _floors(models.barrier_parts(model, states), barrier_lambda)
    best = nominal.copy()
    ranks = np.full((len(states), _DISTANCE + 1), np.inf)
    given = states, nominal, evasive, low, high, targets, floors
    # On each axis, the values of both given controls and the grid's ticks.
    options = np.empty((2 + _TICKS, len(states), len(low)))
    _shift(options, 0, nominal, 0.0, low, high)
    _shift(options, 1, evasive, 0.0, low, high)
    for tick in range(_TICKS):
        _shift(options, 2 + tick, low + 0 * nominal, tick / (_TICKS - 1), low, high)
    # A near control that will do rules out most of the grid, so those on one axis go first.
    on_one_axis = 1 + (1 + _TICKS) * len(low)
    for choices in (on_grid[:1], on_grid[1:on_one_axis], on_grid[on_one_axis:]):
        _improve(model, given, options, choices, best, ranks)
    for zoom in range(1, _ZOOMS + 1):
        for option in range(3):
            _shift(options, option, best, (0, -1, 1)[option] / (_TICKS - 1) / 2**zoom, low, high)
        _improve(model, given, options, around[1:], best, ranks)
    return best


@jitable
def _improve(
    model: models.Model, given: Any, options: Array, choices: Array, best: Array, ranks: Array
) -> None:
    states, nominal, evasive, low, high, targets, floors = given
    rows, controls = _contenders(options, choices, nominal, low, high, ranks)
    if len(rows) == 0:
        return
    moved = models.steps(model, take(states, rows), controls)
    found, slow = _rank(models.barrier_parts(model, moved), rows, targets, floors, ranks)
    found[:, _DISTANCE] = distances(controls, take(nominal, rows), low, high)
    if len(slow):
        # A control may reach h only later, as acceleration reaches position. Holding it tells.
        moved = take(moved, slow)
        held = take(controls, slow)
        for step in range(1, _LOOKAHEAD + 1):
            moved = models.steps(model, moved, held)
            _set(found, slow, _BARRIERS + step, -_lowest(models.barrier_parts(model, moved)))
        _set(found, slow, _DISTANCE, distances(held, take(take(evasive, rows), slow), low, high))
    _keep_best(found, rows, controls, best, ranks)


@kernel
def _shift(
    options: Array, option: int, controls: Array, share: float, low: Array, high: Array
) -> None:
    """The controls, moved by a share of each axis's range."""
    for row, axis in np.ndindex(controls.shape):
        value = controls[row, axis] + share * (high[axis] - low[axis])
        options[option, row, axis] = min(max(value, low[axis]), high[axis])


@kernel
def _floors(parts: Array, barrier_lambda: float) -> Array:
    """A part that holds must meet its own constraint. One that is broken must not get worse."""
    floors = np.minimum(parts, (1 - barrier_lambda) * parts)
    for row in range(len(parts)):
        floors[row, parts[row].argmin()] = -np.inf
    return floors


@kernel
def _contenders(
    options: Array, choices: Array, nominal: Array, low: Array, high: Array, ranks: Array
) -> tuple[Array, Array]:
    """Controls and their rows, without those that are farther than a best one that will do."""
    most = len(nominal) * len(choices)
    count = 0
    rows = np.empty(most, np.int64)
    controls = np.empty((most, len(low)))
    for row in range(len(nominal)):
        will_do = ranks[row, _DAMAGE] <= _TIE and ranks[row, _TOO_SLOW] == 0
        for point in range(len(choices)):
            square = 0.0
            for axis in range(len(low)):
                controls[count, axis] = value = options[choices[point, axis], row, axis]
                square += (2 * (value - nominal[row, axis]) / (high[axis] - low[axis])) ** 2
            rows[count] = row
            count += not (will_do and square >= ranks[row, _DISTANCE] ** 2)
    return rows[:count], controls[:count]


@kernel
def _lowest(parts: Array) -> Array:
    """NaN counts as lowest of all."""
    lowest = np.full(len(parts), np.inf)
    for row, part in np.ndindex(parts.shape):
        lowest[row] = -np.inf if np.isnan(parts[row, part]) else min(lowest[row], parts[row, part])
    return lowest


@kernel
def _rank(
    parts: Array, rows: Array, targets: Array, floors: Array, ranks: Array
) -> tuple[Array, Array]:
    """What one step tells, and which controls are too slow but may yet be the best."""
    found = np.zeros((len(rows), _DISTANCE + 1))
    barriers = _lowest(parts)
    slow = np.zeros(len(rows), np.bool_)
    for slot, row in enumerate(rows):
        for part in range(parts.shape[1]):
            found[slot, _DAMAGE] += max(floors[row, part] - parts[slot, part], 0.0)
        if barriers[slot] < targets[row]:
            found[slot, _TOO_SLOW], found[slot, _BARRIERS] = 1.0, -barriers[slot]
            slow[slot] = not _is_better(ranks[row, : _BARRIERS + 1], found[slot])
    return found, np.flatnonzero(slow)


@kernel
def _set(found: Array, slots: Array, key: int, values: Array) -> None:
    for index, slot in enumerate(slots):
        found[slot, key] = values[index]


@kernel
def _is_better(first: Array, second: Array) -> bool:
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
