"""Notes of the checks that a system has passed, so that the next process need not repeat them.

A note is an empty file beside the compiled kernels, named by a hash of the system. That hash is
exact for a compiled system. NumPy code can read anything, so its hash also covers its results
along some episodes, and only a check that was slow is noted at all.
"""

import contextlib
import functools
import inspect
import pickle
import site
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from ..compiler.kernels.cache import cache_folder
from ..compiler.kernels.fingerprint import fingerprint, is_library
from ..envs.compiled.batched import Batched
from ..envs.safe_sets.robust import RobustModel
from ..envs.system import Array, System, episode_length
from ..envs.walks import random_walks
from .short_search import is_all_compiled

Fault = TypeVar("Fault")

_SLOW_SECONDS = 0.3
_WALKS = 8
_PROBES = 8
_PACKAGE = Path(__file__).parents[1]


class Notes:
    """The notes of one system, together with its robust `model` if one is given."""

    def __init__(self, system: System, model: RobustModel | None = None) -> None:
        self._is_exact = is_all_compiled(system, model)
        with np.errstate(all="ignore"):
            parts = [*_behaviour(system), *_definition(system)]
            if model:
                starts = np.array([model.start(np.random.default_rng(0))])
                parts += [model.clearance(starts), *_definition(model)]
        self._hash = fingerprint(*parts, episode_length(system), _our_source())

    def unless_passed(self, name: str, check: Callable[[], Fault | None]) -> Fault | None:
        """Runs the check and returns its fault, unless a check of this name has passed before."""
        folder = cache_folder()
        if folder is None:
            return check()
        note = folder / f"passed_{name}_{self._hash}"
        if note.exists():
            return None
        started = time.process_time()
        fault = check()
        is_worth_noting = self._is_exact or time.process_time() - started > _SLOW_SECONDS
        if fault is None and is_worth_noting:
            # On a full disk the next process checks again, and nothing else is lost.
            with contextlib.suppress(OSError):
                note.touch()
        return fault


@functools.cache
def _our_source() -> str:
    """Returns a hash of our own code, since a better search must try every system again."""
    files = sorted([*_PACKAGE.glob("envs/**/*.py"), *_PACKAGE.glob("verification/*.py")])
    return fingerprint(*(file.read_bytes() for file in files))


def _definition(system: System) -> Iterator[Any]:
    """Yields the system's values, its classes' members, and the user's files that they reach."""
    if isinstance(system, Batched):
        # The record's type stands for all code and constants that the kernels reach.
        yield system.record.dtype, system.record[0].item(), system.limits
    else:
        yield from _members(system)
    seen: set[ModuleType] = set()
    for base in type(system).__mro__:
        if base not in Batched.__mro__:
            yield from _members(base)
            yield from _users_files(inspect.getmodule(base), seen)


def _members(owner: object) -> Iterator[Any]:
    """Yields the code of an object's functions, and the pickles of its other attributes."""
    for name, member in sorted(vars(owner).items()):
        function = member.__func__ if isinstance(member, staticmethod) else member
        if inspect.isfunction(function):
            yield name, function.__code__
        elif not callable(member):
            # What cannot be pickled shows only in the system's `_behaviour`.
            with contextlib.suppress(Exception):
                yield name, pickle.dumps(member)


def _users_files(module: ModuleType | None, seen: set[ModuleType]) -> Iterator[bytes]:
    """Yields the source of a user's module, and of those from which it has imported anything."""
    # A notebook has no file.
    file = getattr(module, "__file__", None)
    if module is None or file is None or module in seen or is_library(module):
        return
    seen.add(module)
    is_ours = module.__name__.partition(".")[0] == __name__.partition(".")[0]
    if is_ours or file.startswith(tuple(site.getsitepackages())):
        return
    with contextlib.suppress(OSError):
        yield Path(file).read_bytes()
    for value in list(vars(module).values()):
        if inspect.ismodule(value) or inspect.isclass(value) or inspect.isfunction(value):
            yield from _users_files(inspect.getmodule(value), seen)


def _behaviour(system: System) -> list[Array]:
    """Returns the system's results along some episodes, which show a change that no file does."""
    rng = np.random.default_rng(0)
    walks = random_walks(system, rng, _WALKS)
    margins = system.margin(walks.copy())
    # A barrier matters most where the margin is least.
    states = np.vstack([rng.choice(walks, _PROBES), walks[np.argsort(margins)[: 2 * _PROBES]]])
    controls = system.to_controls(rng.uniform(-1, 1, (len(states), len(system.control_low))))
    barriers = system.barrier(states.copy())
    results = [walks, margins, barriers, system.step(states.copy(), controls)]
    if (barriers >= 0).any():
        results.append(system.evasive(states[barriers >= 0]))
    return results
