"""The way back from h < 0, where the evasive manoeuvre would only hold the system outside.

A grid of controls is ranked, and then finer and finer ones around the best. This runs only after
the guarantee is lost, so it is plain NumPy on any `System`.
"""

import functools
import itertools

import numpy as np

from ...envs.system import Array, System

RATE, LEAST_RATE = 1.0, 0.1
"""Each second, h must rise by RATE × |h| + LEAST_RATE, until it is 0."""
_TICKS, _MOST_POINTS, _ZOOMS, _LOOKAHEAD = 5, 512, 8, 2
_DIGITS = 12
"""Values that agree to this many decimals tie."""


def recover(
    system: System, states: Array, nominal: Array, evasive: Array, barriers: Array
) -> Array:
    """The control nearest the nominal that raises h at the rate, else the one that raises it most.

    Either way it keeps the other parts of h, if any control does.
    """
    ranking = _Ranking(system, states, nominal, evasive, barriers)
    low, high = system.limits
    # On each axis, the grid's ticks and the values of both given controls.
    ticks = np.broadcast_to(np.linspace(low, high, _TICKS), (len(states), _TICKS, len(low)))
    best = ranking.best(_mixtures(nominal, evasive, *ticks.transpose(1, 0, 2)))
    for zoom in range(1, _ZOOMS + 1):
        step = (high - low) / (_TICKS - 1) / 2**zoom
        best = ranking.best(_mixtures(best, best - step, best + step).clip(low, high))
    return best


def _mixtures(*controls: Array) -> Array:
    """(N, points, m): controls that take each axis from one of those given."""
    stacked = np.stack(controls, axis=1)
    axes = stacked.shape[2]
    return stacked[:, _choices(len(controls), axes), np.arange(axes)]


@functools.cache
def _choices(options: int, axes: int) -> Array:
    if options**axes <= _MOST_POINTS:
        return np.array(list(itertools.product(range(options), repeat=axes)))
    drawn = np.random.default_rng(0).integers(options, size=(_MOST_POINTS, axes))
    drawn[:options] = np.arange(options)[:, None]
    return drawn


class _Ranking:
    def __init__(
        self, system: System, states: Array, nominal: Array, evasive: Array, barriers: Array
    ) -> None:
        self._system, self._states, self._given = system, states, (nominal, evasive)
        self._targets = np.minimum(barriers + system.dt * (LEAST_RATE - RATE * barriers), 0.0)
        # A part that holds must meet its own constraint. One that is broken must not get worse.
        parts = system.barrier_parts(states)
        self._floors = np.minimum(parts, (1 - system.barrier_lambda) * parts)
        self._floors[np.arange(len(parts)), parts.argmin(axis=1)] = -np.inf

    def best(self, candidates: Array) -> Array:
        system, (count, points, axes) = self._system, candidates.shape
        controls = candidates.reshape(-1, axes)
        moved = system.step(self._states.repeat(points, axis=0), controls)
        parts = system.barrier_parts(moved).reshape(count, points, -1)
        damage = np.maximum(self._floors[:, None] - parts, 0.0).sum(axis=2)
        barriers = [parts.min(axis=2)]
        # A control may reach h only later, as acceleration reaches position. Holding it tells.
        for _ in range(_LOOKAHEAD):
            moved = system.step(moved, controls)
            barriers.append(system.barrier(moved).reshape(count, points))

        enough = barriers[0] >= self._targets[:, None]
        actions = system.to_actions(controls).reshape(candidates.shape)
        to_nominal, to_evasive = (
            np.linalg.norm(actions - system.to_actions(given)[:, None], axis=2)
            for given in self._given
        )
        # By falling priority. NaN sorts last.
        keys = (
            *(damage.round(_DIGITS), ~enough),
            *(np.where(enough, 0.0, -values.round(_DIGITS)) for values in barriers),
            np.where(enough, to_nominal, to_evasive),
        )
        return candidates[np.arange(count), np.lexsort(keys[::-1])[:, 0]]
