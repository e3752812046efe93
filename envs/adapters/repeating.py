"""Whether a Gymnasium environment repeats itself: from a seed, and from its pickle."""

import gc
import pickle
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils.misc import CloudpickleWrapper

from ..global_generators import seeded_globals
from ..system import Array
from .layers import as_vector, five_values, layers
from .spaces import Actions, Observations

_STEPS = 30


def spaces_in(envs: Iterable[gymnasium.Env], only_shared: bool = False) -> list[gymnasium.Space]:
    """The spaces that a task may draw from. Those that a class holds are shared, and not
    pickled."""
    owners: list[Any] = [layer for env in envs for layer in layers(env)]
    classes = dict.fromkeys(base for layer in owners for base in type(layer).__mro__)
    values = (
        value for owner in (*classes, *owners * (not only_shared)) for value in vars(owner).values()
    )
    return list({id(v): v for v in values if isinstance(v, gymnasium.Space)}.values())


def seed_spaces(spaces: list[gymnasium.Space], seed: int) -> None:
    """Seeds the spaces' generators, which `reset(seed=…)` does not reach."""
    seeds = np.random.SeedSequence(seed).generate_state(len(spaces))
    for space, value in zip(spaces, seeds.tolist(), strict=True):
        space.seed(value)


def pickled(envs: list[gymnasium.Env]) -> bytes:
    return pickle.dumps(CloudpickleWrapper(envs))  # type: ignore[arg-type]


def unpickled(content: bytes) -> list[gymnasium.Env]:
    return pickle.loads(content).fn


def repeats_from_seed(make: Callable[[], gymnasium.Env]) -> bool:
    outcomes = []
    for _ in range(2):
        env = _started(make)
        outcomes.append(_outcomes(env))
        env.close()
    return _are_same(*outcomes)


def pickle_holds_state(make: Callable[[], gymnasium.Env]) -> bool:
    """Whether a copy goes on as the original did, once that is closed.

    It does not if the pickle holds only the number of a world in a physics server.
    """
    env = _started(make)
    try:
        _outcomes(env)
        saved = pickled([env])
        expected = _outcomes(env)
    except Exception:
        return False
    finally:
        env.close()
    try:
        found = _outcomes(unpickled(saved)[0])
    except Exception:
        return False
    finally:
        # A copy that is collected later might close the world that has its number by then.
        del env
        gc.collect()
    # Of a task that never repeats itself, no more can be asked than that the copy runs.
    return _are_same(found, expected) or not repeats_from_seed(make)


def _are_same(first: list[Array], second: list[Array]) -> bool:
    return np.array_equal(np.concatenate(first), np.concatenate(second), equal_nan=True)


def _started(make: Callable[[], gymnasium.Env]) -> gymnasium.Env:
    with seeded_globals(0):
        env = make()
        seed_spaces(spaces_in([env]), 0)
        env.reset(seed=0)
    return env


def _outcomes(env: gymnasium.Env) -> list[Array]:
    """The observations, rewards and costs of some steps with actions that are always the same."""
    observations = Observations("", env.observation_space)
    actions = Actions("", env.action_space)
    found: list[Array] = []
    choices = np.random.default_rng(0).uniform(-1, 1, (_STEPS, len(actions.low)))
    seed_spaces(spaces_in([env], only_shared=True), 1)
    with seeded_globals(1):
        for action in actions.in_task_units(choices):
            observation, reward, terminated, truncated, info = five_values(env.step(action))
            numbers = observations.flat([observation]), reward, info.get("cost", 0.0)
            found += map(as_vector, numbers)
            if terminated or truncated:
                env.reset()
    return found
