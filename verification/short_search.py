"""The search that every system gets before a filter rests on it. `verify` makes a longer one.

Finding nothing is evidence and no proof.
"""

import time

import numpy as np

from ..compiler.kernels.timer import compiling_seconds
from ..envs.compiled.batched import Batched
from ..envs.safe_sets.robust import RobustModel
from ..envs.system import Array, System
from ..envs.walks import random_walks
from .adversary import attack_with_errors
from .falsify import Budget, Counterexample, Evidence, falsify, worst_allowed

_ROUNDS = (
    Budget(states=16, episodes=2, steps=30),
    Budget(states=200, episodes=4, steps=150),
    Budget(states=2000, episodes=16, steps=500),
)
"""Each takes about ten times as long as the one before."""
_SLOW_SECONDS = 1.5
"""After a round that took longer than this, the next would be no short search."""
_WALKS = 64


def is_all_compiled(system: System, model: RobustModel | None) -> bool:
    """Whether a search runs on kernels alone. Only a robust model in NumPy is ever searched."""
    return isinstance(system, Batched) and system.is_compiled and model is None


def refutation(system: System, model: RobustModel | None = None) -> Counterexample | None:
    """Returns a state at which the system's barrier or its plant breaks a promise, or None.

    With a robust `model`, it looks for an episode in which that lets an error through.
    """
    # Python code can be of any speed, so there the search grows only while it stays short.
    budgets = _ROUNDS[-1:] if is_all_compiled(system, model) else _ROUNDS
    for budget in budgets:
        started = _cpu_seconds()
        with np.errstate(all="ignore"):
            found = _search(system, model, budget).counterexample()
        if found or _cpu_seconds() - started > _SLOW_SECONDS:
            break
    return found


def _cpu_seconds() -> float:
    """Reads a clock on which neither a busy machine nor compiling shortens the search."""
    return time.process_time() - compiling_seconds()


def _search(system: System, model: RobustModel | None, budget: Budget) -> Evidence:
    def sample(rng: np.random.Generator, count: int) -> Array:
        walks = random_walks(system, rng, min(_WALKS, count))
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
