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

_SAMPLES = 1000
_STARTS = 100
_FEWEST_STARTS = 3
_KEPT = 0.5
"""A guarantee for more steps is chosen while it keeps this share of what the shortest keeps."""
_SHARES = 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05, 0.02, 0.01, 0.001
"""The shares of the bounds among which a refusal looks for one that would do."""


def derive(system: CompiledSystem, bounds: Uncertainty) -> EnclosedModel:
    """Returns a robust model for these bounds.

    Raises:
        NoEnclosure: If the system is written in a way that has none.
        BeyondControl: If the bounds are too large.
    """
    try:
        require_agreement(Traced(system), ("step", "margin", "evasive"))
    except InputError as error:
        raise NoEnclosure(str(error)) from error
    exact = _Exact(system, bounds.delay)
    model = _fitted(exact, bounds)
    if model:
        return model

    def would_do(share: float) -> bool:
        return _fitted(exact, _scaled(bounds, share)) is not None

    # The shares fall, so those that fail come first. This finds the first one after them.
    at = bisect.bisect(_SHARES, False, key=would_do)
    if at == len(_SHARES):
        refuse("the backup controller is not shown to be safe, even at 0.1% of the bounds")
    return refuse(
        "no episode starts where the backup controller is safe under these errors. "
        f"{100 * _SHARES[at]:g}% of the bounds would do"
    )


def kept_share(model: RobustModel, states: Array) -> float:
    """Returns the share of these states from which the backup is safe under the errors."""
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
        # A rollout has seen its worst once it is within a hundredth of its lowest margin.
        is_low = margins <= np.min(margins, axis=0) + 0.01 * np.ptp(margins[0])
        steps_to_worst = math.ceil(np.quantile(is_low.argmax(axis=0), 0.99))
        self.shortest = 2 * (steps_to_worst + delay + 2)
        """The shortest horizon that is tried."""


def _fitted(exact: _Exact, bounds: Uncertainty) -> EnclosedModel | None:
    """Returns the model with the longest guarantee that is not too timid, or None."""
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
    """Gives the model a terminal set if it can, and returns whether that is safe for good."""
    loop = model.loop
    columns = [loop.row.index(node) for node in loop.coordinates]
    is_integrator = np.array([node in loop.integrators for node in loop.coordinates], bool)
    inner = find_inner(model.hulls, exact.rest[columns], is_integrator)
    if inner is None:
        return False

    # An integrator may move for ever to the side on which the margin does not fall.
    directions = np.array([loop.direction(node) for node in loop.coordinates])
    is_harmless = np.array([directions == -1, directions == 1]) & is_integrator

    def harmful(terminal: Terminal) -> Terminal:
        reach = np.where(is_harmless, 0.0, terminal.reach)
        drift = np.where(is_harmless, 0.0, terminal.drift)
        return Terminal(terminal.box, reach, drift)

    rows = _with_idle(model.system, exact.safe, model.delay)
    limits = np.array([rows.min(axis=0), rows.max(axis=0)])
    limits[:, model.system.state_size :] = np.tile(model.system.limits, model.delay)

    def margins(terminal: Terminal) -> Array:
        return model.terminal_margins(rows[:: _SAMPLES // 100, columns], harmful(terminal))

    terminal = harmful(enlarged(model.hulls, inner, is_integrator, limits[:, columns], margins))
    model.set_terminal(terminal)
    return not terminal.drift.any()


def _reserve(model: EnclosedModel, states: Array, steps: int) -> float:
    """Estimates how far the bound can fall while the backup is in charge.

    It falls by new noise, and as the end of the horizon moves on.
    """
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
