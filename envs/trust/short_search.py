"""The search that every system gets before a filter rests on it. `verify` makes a longer one.

Finding nothing is evidence and no proof. A system that has passed is noted beside the compiled
kernels, so that the next process need not search again.
"""

import contextlib
import functools
import inspect
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...compiler.kernels.cache import cache_folder
from ...compiler.kernels.fingerprint import fingerprint
from ..compiled.batched import Batched
from ..safe_sets.robust import RobustModel
from ..system import Array, System, episode_length
from ..walks import random_walks
from .adversary import attack_with_errors
from .falsify import Budget, Counterexample, Evidence, falsify, worst_allowed

_BUDGET = Budget(states=2000, episodes=16, steps=500)
_UNCOMPILED = Budget(states=16, episodes=2, steps=20)
"""For functions of one state that run only as Python, which is about a thousand times slower."""
_WALKS, _LONGEST_WALK = 64, 1000
_PROBES = 32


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
        parts += [model.clearance(starts), *_definition(model)]
    return folder / f"tried_{fingerprint(*parts, budget, episode_length(system), _our_source())}"


@functools.cache
def _our_source() -> str:
    """A better search must try every system again."""
    envs = Path(__file__).parents[1]
    files = [*sorted(envs.glob("*.py")), *sorted(envs.glob("trust/*.py"))]
    return fingerprint(*(file.read_bytes() for file in files))


def _definition(system: System) -> Iterator[Any]:
    """Its values, and the code and constants of its classes."""
    if isinstance(system, Batched):
        # The record's type stands for all code and constants that the kernels reach.
        yield system.record.dtype, system.record[0].item(), system.limits
    else:
        yield from _members(system)
    for base in type(system).__mro__:
        if base not in Batched.__mro__:
            yield from _members(base)
            # The file has the helpers and the globals too. A notebook's class has no file.
            with contextlib.suppress(TypeError, OSError):
                yield Path(inspect.getfile(base)).read_bytes()


def _members(owner: object) -> Iterator[Any]:
    for name, member in sorted(vars(owner).items()):
        function = member.__func__ if isinstance(member, staticmethod) else member
        if inspect.isfunction(function):
            yield name, function.__code__
        elif not callable(member):
            # What cannot be pickled shows only in the system's `_behaviour`.
            with contextlib.suppress(Exception):
                yield name, pickle.dumps(member)


def _behaviour(system: System) -> list[Array]:
    """Its results along some episodes, since NumPy code can also read what no definition shows."""
    rng = np.random.default_rng(0)
    walks = random_walks(system, rng, _PROBES, _LONGEST_WALK)
    states = np.vstack([walks[:_PROBES], rng.choice(walks, _PROBES), walks[-_PROBES:]])
    controls = system.to_controls(rng.uniform(-1, 1, (len(states), len(system.control_low))))
    barriers = system.barrier(states.copy())
    results = [walks, barriers, system.margin(walks.copy()), system.step(states.copy(), controls)]
    if (barriers >= 0).any():
        results.append(system.evasive(states[barriers >= 0]))
    return results
