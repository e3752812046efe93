"""Whether a simulator repeats itself, which looking ahead relies on."""

import gymnasium
import numpy as np

from ...common.inputs import InputError
from ..system import Array
from .system import ENDED, Simulator

_STEPS = 100


def require_repeatable(simulator: Simulator, env: gymnasium.Env, name: str) -> None:
    """Steps `env`, and holds each step against the twin's, which does other things in between."""
    rng = np.random.default_rng(0)
    state = None
    axes = len(simulator.control_low)
    for action, other in rng.uniform(-1, 1, (_STEPS, 2, axes)):
        if state is None:
            state = simulator.state_of(env, env.reset(seed=int(rng.integers(2**31)))[0])
        simulator.simulate(simulator.simulate(state, other), other)
        foreseen = simulator.simulate(state, action)
        outcome = env.step(simulator.actions.in_task_units(action[None])[0])
        state = simulator.state_of(env, outcome[0], outcome)
        require_same(state, foreseen, name)
        state = None if state[ENDED] or outcome[3] else state


def require_same(real: Array, foreseen: Array, name: str) -> None:
    if not np.array_equal(real, foreseen, equal_nan=True):
        raise InputError(
            f"{name} does not repeat itself from a restored state, so looking ahead says nothing "
            "of it. `save` must hold all that a step depends on, also any random generator and "
            "any wrapper's memory, and `margin` and `backup` must not be random"
        )
