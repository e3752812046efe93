"""Choosing a derived model's terminal set, and for how many steps it gives its guarantee.

Samples guide these choices. They decide how timid the model is, and never whether it is safe.
"""

import bisect
import contextlib
import dataclasses
import itertools
import math

import numpy as np

from ....common.inputs import InputError
from ...compiled_system import CompiledSystem
from ...system import Array, System, episode_length, first_states
from ...tracing.comparison import require_agreement
from ...tracing.traced import Traced
from ...uncertainty import Uncertainty
from ..robust import RobustModel, refuse
from ..rollout import under_backup
from .model import EnclosedModel, NoEnclosure
from .terminal import Terminal, enlarged, find_inner

_SAMPLES, _STARTS, _FEWEST_STARTS = 1000, 100, 3
_KEPT = 0.5
"""A guarantee for more steps is chosen while it keeps this share of what the shortest keeps."""
_SHARES = 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05, 0.02, 0.01, 0.001


def derive(system: CompiledSystem, bounds: Uncertainty) -> EnclosedModel:
    try:
        require_agreement(Traced(system), ("step", "margin", "evasive"))
    except InputError as error:
        raise NoEnclosure(str(error)) from error
    exact = _Exact(system, bounds.delay)
    if model := _fitted(exact, bounds):
        return model
    at = bisect.bisect(_SHARES, False, key=lambda s: bool(_fitted(exact, _scaled(bounds, s))))
    if at == len(_SHARES):
        refuse("the backup controller is not shown to be safe, even at 0.1% of the bounds")
    return refuse(
        "no episode starts where the backup controller is safe under these errors. "
        f"{100 * _SHARES[at]:g}% of the bounds would do"
    )


def kept_share(model: RobustModel, states: Array) -> float:
    """Of these states, the share from which the backup is safe under the errors."""
    return float(np.mean(model.clearance(_with_idle(model.system, states, model.delay)) >= 0))


def _scaled(bounds: Uncertainty, share: float) -> Uncertainty:
    return dataclasses.replace(bounds.scaled(share), delay=bounds.delay)


def _with_idle(system: System, states: Array, delay: int) -> Array:
    return np.hstack([states, *[system.idle(states).clip(*system.limits)] * delay])


class _Exact:
    """What the backup does without errors."""

    def __init__(self, system: CompiledSystem, delay: int) -> None:
        self.system = system
        rng = np.random.default_rng(0)
        self.starts = first_states(system, rng, _STARTS)
        samples = np.asarray(system.sample(rng, _SAMPLES), float)
        with contextlib.suppress(ValueError):
            samples = samples[system.barrier(samples) >= 0]
        self.safe = np.vstack([samples, self.starts])
        margins = []
        for taken, states in enumerate(under_backup(system, self.safe)):
            if taken == system.rollout_steps:
                break
            margins.append(system.margin(states))
        self.rest = np.nanmedian(_with_idle(system, states, delay), axis=0)
        # The step at which a rollout first comes within a hundredth of its lowest margin.
        is_low = margins <= np.min(margins, axis=0) + 0.01 * np.ptp(margins[0])
        self.shortest = 2 * (math.ceil(np.quantile(is_low.argmax(axis=0), 0.99)) + delay + 2)


def _fitted(exact: _Exact, bounds: Uncertainty) -> EnclosedModel | None:
    model = EnclosedModel(exact.system, bounds, exact.rest)
    system = exact.system

    def has_starts() -> bool:
        return kept_share(model, exact.starts) * _STARTS >= _FEWEST_STARTS

    if _is_for_ever(model, exact):
        model.set_horizon(None)
        return model if has_starts() else None

    horizons = [max(episode_length(system), exact.shortest)]
    # A backup that withstands small errors for ever, but not these, must last a whole episode.
    if not _is_for_ever(EnclosedModel(system, _scaled(bounds, _SHARES[-1]), exact.rest), exact):
        while horizons[-1] > exact.shortest:
            horizons.append(max(horizons[-1] // 2, exact.shortest))
    model.set_horizon(horizons[-1])
    if not has_starts():
        return None
    reserve = _reserve(model, exact.safe[:: _SAMPLES // 200], exact.shortest)
    model.set_horizon(horizons[-1], reserve)
    most = kept_share(model, exact.safe)
    for steps in horizons:
        model.set_horizon(steps, reserve)
        if has_starts() and kept_share(model, exact.safe) >= _KEPT * most:
            return model
    return None


def _is_for_ever(model: EnclosedModel, exact: _Exact) -> bool:
    """Gives the model a terminal set, if there is one. It lasts if nothing drifts towards harm."""
    loop = model.loop
    columns = [loop.row.index(coordinate) for coordinate in loop.coordinates]
    is_integrator = np.array(
        [coordinate in loop.integrators for coordinate in loop.coordinates], bool
    )
    if (inner := find_inner(model.hulls, exact.rest[columns], is_integrator)) is None:
        return False
    directions = (
        np.array([loop.direction(coordinate) or 0 for coordinate in loop.coordinates])
        * is_integrator
    )
    is_harmless = np.array([directions == -1, directions == 1])

    def harmful(terminal: Terminal) -> Terminal:
        return Terminal(
            terminal.box, *(np.where(is_harmless, 0.0, bound) for bound in terminal[1:])
        )

    rows = _with_idle(model.system, exact.safe, model.delay)
    limits = np.array([rows.min(axis=0), rows.max(axis=0)])
    limits[:, model.system.state_size :] = np.tile(model.system.limits, model.delay)

    def margins(terminal: Terminal) -> Array:
        return model.terminal_margins(rows[:: _SAMPLES // 100, columns], harmful(terminal))

    terminal = harmful(enlarged(model.hulls, inner, is_integrator, limits[:, columns], margins))
    model.set_terminal(terminal)
    return not terminal.drift.any()


def _reserve(model: EnclosedModel, states: Array, steps: int) -> float:
    """About how far the bound can fall while the backup is in charge: by new noise, and as the end
    of the horizon moves on."""
    rng = np.random.default_rng(0)
    system = model.system
    shift = 2 * np.array(model.bounds.noise) + model.bounds.disturbance
    before = model.clearance(_with_idle(system, states, model.delay))
    falls = [np.zeros(1)]
    for reached in itertools.islice(under_backup(system, states), steps):
        measured = reached + shift * rng.choice([-1, 1], reached.shape)
        after = model.clearance(_with_idle(system, measured, model.delay))
        falls.append((before - after)[(before >= 0) & (after >= 0)])
    return max(float(np.quantile(np.concatenate(falls), 0.999)), 0.0)
