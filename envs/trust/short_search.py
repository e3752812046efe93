"""The search that every system gets before a filter rests on it. `verify` makes a longer one.

Finding nothing is evidence and no proof. A system that has passed is noted beside the compiled
kernels, so that the next process need not search again.
"""

import contextlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...compiler.kernels.cache import cache_folder
from ...compiler.kernels.fingerprint import fingerprint
from ..compiled.batched import Batched
from ..safe_sets.robust import RobustModel
from ..system import Array, System, episode_length, first_states
from ..walks import random_walks
from .adversary import attack_with_errors
from .falsify import Budget, Counterexample, Evidence, falsify, worst_allowed

_BUDGET = Budget(states=2000, episodes=16, steps=500)
_UNCOMPILED = Budget(states=16, episodes=2, steps=20)
"""For functions of one state that run only as Python, which is about a thousand times slower."""
_WALKS, _LONGEST_WALK = 64, 1000
_PROBES = 32
_OUR_SOURCE = fingerprint(
    *(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
)


def refutation(system: System, model: RobustModel | None = None) -> Counterexample | None:
    """A state at which the system's barrier or its plant breaks a promise.

    With a robust `model`, it looks for an episode in which that lets an error through.
    """
    is_uncompiled = isinstance(system, Batched) and not system.is_compiled
    budget = _UNCOMPILED if is_uncompiled else _BUDGET
    with np.errstate(all="ignore"):
        note = _note_of(system, model, budget)
        if note and note.exists():
            return None
        found = _search(system, model, budget).counterexample()
    if note and not found:
        # On a full disk the next process searches again, and nothing else is lost.
        with contextlib.suppress(OSError):
            note.touch()
    return found


def _search(system: System, model: RobustModel | None, budget: Budget) -> Evidence:
    def sample(rng: np.random.Generator, count: int) -> Array:
        walks = random_walks(system, rng, min(_WALKS, count), _LONGEST_WALK)
        # The unsafe ends of the walks are few, and they show where the safe set's edge is.
        ends = walks[~(system.margin(walks.copy()) >= 0)]
        parts = [ends, rng.choice(walks, count)]
        if type(system).sample is not System.sample:
            parts.append(np.asarray(system.sample(rng, count), np.float64))
        return np.concatenate(parts)

    if model is None:
        return falsify(system, budget, seed=0, sample=sample)
    rng = np.random.default_rng(0)

    def as_filtered(states: Array, actions: Array) -> Array:
        controls, _ = worst_allowed(model, states, actions, rng)
        return model.to_actions(controls)

    evidence = Evidence()
    samples = sample(rng, budget.states)
    attack_with_errors(system, model.bounds, as_filtered, samples, budget, 0, evidence)
    return evidence


def _note_of(system: System, model: RobustModel | None, budget: Budget) -> Path | None:
    """The file that says that this system has passed, with this code and these values."""
    folder = cache_folder()
    if folder is None:
        return None
    parts = [*_behaviour(system), *_definition(system)]
    if model:
        starts = np.array([model.start(np.random.default_rng(0))])
        parts += [repr(model.bounds), model.clearance(starts), *_definition(model)]
    return folder / f"tried_{fingerprint(*parts, budget, episode_length(system), _OUR_SOURCE)}"


def _definition(system: System) -> Iterator[Any]:
    """The code and the values in its classes and in itself.

    A compiled system's record stands for all code and constants that its kernels reach.
    """
    if isinstance(system, Batched):
        yield system.record.dtype, system.record.tolist()[0]
    users_classes = [base for base in type(system).__mro__ if base not in System.__mro__]
    for owner in (system, *users_classes):
        for name, value in sorted(vars(owner).items()):
            if inspect.isfunction(value):
                yield name, value.__code__
            elif isinstance(value, int | float | np.number | np.ndarray):
                yield name, value


def _behaviour(system: System) -> list[Array]:
    """Its results at some states, since NumPy code can read what `_definition` does not see."""
    rng = np.random.default_rng(0)
    states = random_walks(system, rng, _PROBES, most_steps=20)
    states = np.vstack([first_states(system, rng, _PROBES), rng.choice(states, _PROBES)])
    controls = system.to_controls(rng.uniform(-1, 1, (len(states), len(system.control_low))))
    barriers = system.barrier(states.copy())
    inside = states[barriers >= 0]
    results = [states, barriers, system.margin(states.copy()), system.step(states.copy(), controls)]
    if len(inside):
        results.append(system.evasive(inside))
    return results
