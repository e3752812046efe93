"""Finds out whether a Gymnasium environment repeats itself: from a seed, and from its pickle."""

import gc
import pickle
from collections.abc import Callable

import gymnasium
import numpy as np
from gymnasium.vector.utils.misc import CloudpickleWrapper

from ..global_generators import seeded_globals
from ..system import Array
from .counting import as_vector
from .layers import allow_six_values, five_values, seed_spaces, spaces_in
from .spaces import Actions, Observations

_STEPS = 30


def pickled(envs: list[gymnasium.Env]) -> bytes:
    """Returns a pickle of the environments, which may hold lambdas and local classes."""
    return pickle.dumps(CloudpickleWrapper(envs))  # type: ignore[arg-type]


def unpickled(content: bytes) -> list[gymnasium.Env]:
    """Returns the environments that `pickled` was given."""
    return pickle.loads(content).fn


def repeats_from_seed(make: Callable[[], gymnasium.Env]) -> bool:
    """Returns whether two new copies, each from `make`, give the same steps for one seed."""
    runs = []
    for _ in range(2):
        env = _seeded_copy(make)
        runs.append(_play(env))
        env.close()
    return np.array_equal(runs[0], runs[1], equal_nan=True)


def pickle_holds_state(make: Callable[[], gymnasium.Env]) -> bool:
    """Returns whether an unpickled copy goes on as the original did, once that is closed.

    It does not if the pickle holds only the number of a world in a physics server.
    """
    env = _seeded_copy(make)
    try:
        _play(env)
        saved = pickled([env])
        expected = _play(env)
    except Exception:
        return False
    finally:
        env.close()

    try:
        found = _play(unpickled(saved)[0])
    except Exception:
        return False
    finally:
        # A copy that is collected later might close the world that has its number by then.
        del env
        gc.collect()

    if np.array_equal(found, expected, equal_nan=True):
        return True
    # Of a task that never repeats itself, no more can be asked than that the copy runs.
    return not repeats_from_seed(make)


def _seeded_copy(make: Callable[[], gymnasium.Env]) -> gymnasium.Env:
    with seeded_globals(0):
        env = make()
        allow_six_values(env)
        seed_spaces(spaces_in([env]), 0)
        env.reset(seed=0)
    return env


def _play(env: gymnasium.Env) -> Array:
    """Takes some steps, always with the same actions. Returns all the numbers that they gave."""
    observations = Observations("", env.observation_space)
    actions = Actions("", env.action_space)
    choices = np.random.default_rng(0).uniform(-1, 1, (_STEPS, len(actions.low)))
    seed_spaces(spaces_in([env], only_shared=True), 1)
    numbers = []
    with seeded_globals(1):
        for action in actions.in_task_units(choices):
            observation, reward, terminated, truncated, info = five_values(env.step(action))
            numbers.append(as_vector(observations.flat([observation])))
            numbers.append(as_vector(reward))
            numbers.append(as_vector(info.get("cost", 0.0)))
            if terminated or truncated:
                env.reset()
    return np.concatenate(numbers)
