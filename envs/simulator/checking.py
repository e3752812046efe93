"""Checks that a simulator repeats itself, which looking ahead relies on."""

import gymnasium
import numpy as np

from ...common.inputs import InputError
from ..system import Array
from .system import Simulator

_STEPS = 100


def require_repeatable(simulator: Simulator, env: gymnasium.Env, name: str) -> None:
    """Raises an InputError unless the simulator foresees some random steps of `env` bit for bit."""
    rng = np.random.default_rng(0)
    pairs_of_actions = rng.uniform(-1, 1, (_STEPS, 2, len(simulator.control_low)))
    state = None
    for action, other_action in pairs_of_actions:
        if state is None:
            observation, _ = env.reset(seed=int(rng.integers(2**31)))
            state = simulator.state_of(env, observation)
        # The twin first goes elsewhere, so that whatever `restore` misses will show.
        elsewhere = simulator.simulate(state, other_action)
        simulator.simulate(elsewhere, other_action)
        foreseen = simulator.simulate(state, action)

        outcome = env.step(simulator.actions.in_task_units(action[None])[0])
        observation, _, terminated, truncated, _ = outcome
        state = simulator.state_of(env, observation, outcome)
        require_same(state, foreseen, name)
        if terminated or truncated:
            state = None


def require_same(real: Array, foreseen: Array, name: str) -> None:
    """Raises an InputError unless the state after a real step is the one that was foreseen."""
    if not np.array_equal(real, foreseen, equal_nan=True):
        raise InputError(
            f"{name} does not repeat itself from a restored state, so looking ahead says nothing "
            "of it. `save` must hold all that a step depends on, also any random generator and "
            "any wrapper's memory, and `margin` and `backup` must not be random"
        )
