"""Finds out whether two copies of a task disturb each other.

They do if they share one simulator, such as a module's variable or a native library's only world.
One copy plays the same seeded steps twice: alone, and while a neighbour steps in between. Copies
may share random generators, so the neighbour's draws are kept from showing.

This module also runs in a task's own Python. So it keeps to Python 3.7, and imports only NumPy.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import random
import sys
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from .counting import CountedEnv
from .layers import is_from_library, layers, seed_spaces, spaces_in

_TURNS = 200
_ROUNDS = 10
"""A task with randomness that no seed reaches passes this many rounds by chance, in one of its
numbers, about once in a million times at most."""
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def copies_interfere(make: Callable[[], CountedEnv], seed_globals: Callable[[int], None]) -> bool:
    """Returns whether some number that a task gives repeats alone, and never beside another copy.

    Args:
        make: Returns a new copy of the task.
        seed_globals: Seeds the generators that the whole process shares.
    """
    alone = _play(make, seed_globals, with_neighbour=False)
    suspects = np.ones(alone.shape[1], bool)
    for _ in range(_ROUNDS):
        try:
            suspects &= ~_same_columns(alone, _play(make, seed_globals, with_neighbour=True))
        except Exception:
            # A failure only beside a neighbour counts as interference. If the neighbour's steps
            # fail alone too, this raises the task's own error.
            _play(make, seed_globals, with_neighbour=False, seed=1)
        if not suspects.any():
            return False
        suspects &= _same_columns(alone, _play(make, seed_globals, with_neighbour=False))
        if not suspects.any():
            return False
    return True


def _play(
    make: Callable[[], CountedEnv],
    seed_globals: Callable[[int], None],
    with_neighbour: bool,
    seed: int = 0,
) -> np.ndarray:
    """Returns a row of numbers for each of a new copy's first steps."""
    with contextlib.ExitStack() as closing:
        seed_globals(seed)
        task = make()
        closing.callback(task.env.close)
        spaces = spaces_in([task.env])
        turns = _turns(task, _random_actions(task, seed), seed)
        if with_neighbour:
            with _spare_generators(task.env):
                neighbour = make()
            closing.callback(neighbour.env.close)
            neighbour_turns = _turns(neighbour, _random_actions(neighbour, seed + 1), seed + 1)

        rows = []
        for turn in range(_TURNS):
            # Whatever the neighbour has drawn, this turn draws the same numbers.
            seed_globals(turn)
            seed_spaces(spaces, turn)
            row = next(turns)
            if row is not None:
                rows.append(row)
            if with_neighbour:
                with _spare_generators(task.env):
                    next(neighbour_turns)

    # A reset gives no row, so the table is filled up to the size that every run has.
    table = np.full((_TURNS, len(rows[0])), np.nan)
    table[: len(rows)] = rows
    return table


def _random_actions(task: CountedEnv, seed: int) -> Iterator[Any]:
    """Returns enough actions for a run. They are drawn at once, since copies may share a space."""
    space = task.env.action_space
    space.seed(seed)
    return iter([space.sample() for _ in range(_TURNS)])


def _turns(task: CountedEnv, actions: Iterator[Any], seed: int) -> Iterator[np.ndarray | None]:
    """Resets or steps the task at each turn. Yields the numbers of a step, and None for a reset."""
    for episode in itertools.count():
        task.reset(seed + 2 * episode)
        yield None
        has_ended = False
        while not has_ended:
            observation, reward, terminated, truncated, info, *_ = task.step(next(actions))
            has_ended = bool(terminated or truncated)
            yield _flat([observation, reward, has_ended, info.get("cost", 0.0)])


def _flat(value: Any) -> np.ndarray:
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    if isinstance(value, (list, tuple)):
        return np.concatenate([np.empty(0), *map(_flat, value)])
    return np.array(value, np.float64).ravel()


def _same_columns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    are_same = (first == second) | (np.isnan(first) & np.isnan(second))
    return are_same.all(axis=0)


@contextlib.contextmanager
def _spare_generators(env: Any) -> Iterator[None]:
    """Within the block, the generators of the task's classes and modules are replaced by copies."""
    with contextlib.ExitStack() as afterwards:
        for owner in _classes_and_modules(env):
            for name, value in list(vars(owner).items()):
                if type(value) in _GENERATORS:
                    afterwards.callback(setattr, owner, name, value)
                    setattr(owner, name, copy.deepcopy(value))
        yield


def _classes_and_modules(env: Any) -> set[Any]:
    """Returns the task's own classes, their modules, and the modules that those import."""
    bases = {base for layer in layers(env) for base in type(layer).__mro__[:-1]}
    classes = {base for base in bases if not is_from_library(base)}
    modules = {sys.modules[base.__module__] for base in classes if base.__module__ in sys.modules}
    values = [value for module in modules for value in vars(module).values()]
    imported = {value for value in values if type(value) is ModuleType}
    return classes | modules | imported
