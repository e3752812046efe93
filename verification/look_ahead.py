"""For `verify` on a simulator: the search for a state from which the backup policy fails."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..envs.simulator.system import ENDED, Simulator
from ..envs.system import Array

_CANDIDATES = 8
_LONGER = 10
"""The backup policy is followed this many times as far as the override looks ahead."""
_LEAST_STEPS = 50


class Failure(NamedTuple):
    state: Array
    """It was reached by an action that passed, or is a start."""
    steps: int
    margin: float


def find_failure(
    simulator: Simulator, states: int, episodes: int, seed: int
) -> tuple[int, Failure | None]:
    """Returns how many states were tried, and the first from which the backup policy failed.

    At each, the backup runs far past the look-ahead, and past any state that is said to be settled.
    """
    rng = np.random.default_rng(seed)
    tried = 0
    length = max(_LONGER * simulator.rules.steps, _LEAST_STEPS)
    for _ in range(episodes):
        state = simulator.start(rng)
        for _ in range(min(math.ceil(states / episodes), simulator.horizon)):
            tried += 1
            ahead = itertools.islice(simulator.under_backup(state, simulator.backup(state)), length)
            for count, later in enumerate(ahead, 1):
                if not later.margin >= 0:
                    return tried, Failure(state, count, later.margin)
            state = _riskiest_step(simulator, state, rng)
            if state[ENDED]:
                break
    return tried, None


def _riskiest_step(simulator: Simulator, state: Array, rng: np.random.Generator) -> Array:
    """Takes a step with the one of some random safe actions that leaves the least margin."""
    actions = rng.uniform(-2, 2, (_CANDIDATES, len(simulator.control_low))).clip(-1, 1)
    slack = simulator.constraint(np.tile(state, (_CANDIDATES, 1)), actions)
    passes = slack >= 0
    if passes.any():
        riskiest = slack[passes].argmin()
        action = actions[passes][riskiest]
    else:
        action = simulator.backup(state)
    return simulator.step(state[None], action[None])[0]
