"""A simulator as a `System`. A control passes if the backup policy then stays safe for a while.

A state is a row of numbers:

    MARGIN     the margin of the step that led here
    SETTLED    1 if the state is settled and else 0, plus twice the index in `_DTYPES` of what
               `save` gave
    ENDED      1 if that step terminated the episode, and else 0
    _BACKUP…   the backup policy's action here, in [−1, 1]
    the rest   what `save` gave
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import gymnasium
import numpy as np

from ...common.inputs import InputError
from ...compiler.kernels.arrays import Row, store
from ...compiler.kernels.jit import kernel
from ..safe_sets.rollout import UNSETTLED
from ..system import Array, System, as_rows, to_action

MARGIN, SETTLED, ENDED, _BACKUP = range(4)
_DTYPES = tuple(map(np.dtype, (np.float64, np.float32, np.float16, np.int64, np.int32)))
"""`restore` gets the type that `save` gave, since arithmetic in another rounds differently."""
_CACHED_STEPS = 8192
_CRASHED = -1.0
"""The margin of a step that ends the episode with a cost."""


@dataclasses.dataclass(frozen=True)
class Rules:
    """The user's functions for looking ahead, which `LookAhead` describes."""

    margin: Callable[[Any, dict[str, Any]], float]
    backup: Callable[[Any], Any]
    steps: int
    save: Callable[[Any], Any]
    restore: Callable[[Any, Array], None]
    settled: Callable[[Any, dict[str, Any]], bool] | None = None


class Step(NamedTuple):
    """The outcome of a simulated step. Its arrays are bytes, so that they can be a cache's keys."""

    state: bytes
    backup: bytes
    """The backup policy's action in that state."""
    margin: float
    is_settled: bool
    has_ended: bool


class _Outlook(NamedTuple):
    """What a look-ahead found. Of two that fail, the greater stays safe for longer."""

    safe_steps: int
    margin: float
    """The lowest margin ahead. The action passes if this is not negative."""


class Simulator(System):
    """A system whose step is that of an environment. Its controls are actions in [−1, 1].

    There is no barrier function to keep from falling, so h is 0 and c_h is the lowest margin ahead.

    Args:
        twin: The copy of the environment in which it looks ahead. It never steps the real one.
        actions: The environment's `Actions`.
        rules: The user's functions.
    """

    barrier_lambda = 1.0
    _has_own_constraint = True
    _rows_are_costly = True

    def __init__(self, twin: Any, actions: Any, rules: Rules) -> None:
        self.twin = twin
        self.actions = actions
        self.rules = rules
        axes = len(actions.low)
        self.control_high = np.ones(axes)
        self.control_low = -self.control_high
        self._saved = _BACKUP + axes
        """The index in a state at which the numbers from `save` begin."""
        self.state_size = len(self.start(np.random.default_rng(0)))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_cached_step"}

    def state_of(
        self, env: gymnasium.Env, observation: Any, outcome: tuple[Any, ...] | None = None
    ) -> Array:
        """Returns the state that an environment is in.

        Args:
            env: The real environment or the twin.
            observation: Its latest observation.
            outcome: The five values of its latest step, or None if it has just been reset.
        """
        rules = self.rules
        margin = 0.0
        is_settled = False
        terminated = False
        if outcome is not None:
            _, _, terminated, _, info = outcome
            margin = rules.margin(observation, info)
            # A simulator may stop at the wall that it hit, where the margin is just 0.
            if terminated and margin >= 0 and _has_cost(info):
                margin = _CRASHED
            if rules.settled is not None:
                is_settled = bool(rules.settled(observation, info))

        backup = np.asarray(rules.backup(observation), np.float64).ravel()
        if len(backup) != len(self.control_low):
            raise InputError(f"backup must give {len(self.control_low)} numbers, not {len(backup)}")
        saved = np.asarray(rules.save(env))
        dtype_index = _DTYPES.index(saved.dtype) if saved.dtype in _DTYPES else 0

        head = float(margin), float(is_settled) + 2.0 * dtype_index, float(bool(terminated))
        numbers = saved.astype(np.float64).ravel()
        return _joined(head, backup, self.actions.low, self.actions.high, numbers)

    def saved(self, state: Array) -> Array:
        """Returns what `save` gave for this state, in the type that it had."""
        dtype = _DTYPES[int(state[SETTLED]) // 2]
        return state[self._saved :].astype(dtype)

    def backup(self, state: Array) -> Array:
        """Returns the backup policy's action in this state."""
        return state[_BACKUP : self._saved].copy()

    def simulate(self, state: Array, action: Array) -> Array:
        """Returns the state that follows this one under the action, by stepping the twin."""
        self.rules.restore(self.twin, self.saved(state))
        outcome = self.twin.step(self.actions.in_task_units(action[None])[0])
        return self.state_of(self.twin, outcome[0], outcome)

    def under_backup(self, state: Array, action: Array) -> Iterator[Step]:
        """Yields this action's step and then the backup policy's, until the episode would end."""
        step = self._cached_step(state.tobytes(), action.tobytes())
        yield step
        while not step.has_ended:
            step = self._cached_step(step.state, step.backup)
            yield step

    def step(self, states: Array, controls: Array) -> Array:
        rows = zip(*self._paired(states, controls))
        steps = [self._cached_step(state.tobytes(), action.tobytes()) for state, action in rows]
        next_states = np.frombuffer(b"".join(step.state for step in steps))
        return next_states.reshape(-1, self.state_size).copy()

    def margin(self, states: Array) -> Array:
        return np.asarray(states)[:, MARGIN]

    def barrier(self, states: Array) -> Array:
        return np.zeros(len(states))

    def constraint(self, states: Array, controls: Array, barriers: Array | None = None) -> Array:
        rows = zip(*self._paired(states, controls))
        return np.array([self._look_ahead(state, action).margin for state, action in rows])

    def evasive(self, states: Array) -> Array:
        states = as_rows(states, self.state_size, "states")
        actions = np.array([self._evade(state) for state in states])
        return actions.reshape(len(states), len(self.control_low))

    def start(self, rng: np.random.Generator) -> Array:
        observation, _ = self.twin.reset(seed=int(rng.integers(2**31)))
        return self.state_of(self.twin, observation)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Returns the states of episodes with random actions, one episode after another."""
        states = [self.start(rng)]
        for action in rng.uniform(-1, 1, (count - 1, len(self.control_low))):
            if states[-1][ENDED]:
                states.append(self.start(rng))
            else:
                states.append(self.simulate(states[-1], action))
        return np.array(states)

    def advance(self, worlds: Array, controls: Array) -> NoReturn:
        raise TypeError("only the environment itself has rewards")

    @functools.cached_property
    def _cached_step(self) -> Callable[[bytes, bytes], Step]:
        """`simulate` with a cache, since the gate and the search ask for the same steps again."""

        @functools.lru_cache(_CACHED_STEPS)
        def cached_step(state: bytes, action: bytes) -> Step:
            next_state = self.simulate(np.frombuffer(state), np.frombuffer(action).copy())
            margin, settled, ended = next_state[:_BACKUP].tolist()
            backup = next_state[_BACKUP : self._saved].tobytes()
            return Step(next_state.tobytes(), backup, margin, bool(settled % 2), bool(ended))

        return cached_step

    def _paired(self, states: Array, controls: Array) -> tuple[Array, Array]:
        """Returns the states and the controls as checked rows, fit to be keys of the cache."""
        states = as_rows(states, self.state_size, "states")
        controls = as_rows(controls, len(self.control_low), "controls", len(states))
        # Adding 0.0 turns −0.0, which has other bytes, into 0.0.
        return states, controls + 0.0

    def _look_ahead(self, state: Array, action: Array) -> _Outlook:
        """Tries the action, followed by the steps of the backup policy."""
        safe_steps = 0
        lowest = np.inf
        for step in itertools.islice(self.under_backup(state, action), 1 + self.rules.steps):
            # It is written so that a NaN margin fails too.
            if not step.margin >= 0:
                return _Outlook(safe_steps, step.margin)
            safe_steps += 1
            lowest = min(lowest, step.margin)
            if step.is_settled or step.has_ended:
                return _Outlook(safe_steps, lowest)
        # Where settled states are declared, a look-ahead must reach one.
        if self.rules.settled is not None:
            return _Outlook(safe_steps, UNSETTLED)
        return _Outlook(safe_steps, lowest)

    def _evade(self, state: Array) -> Array:
        """Returns the backup policy's action if that passes, or else a variant of it.

        Each variant has one axis at a limit. The first that passes is taken, and if none does, the
        action that stays safe for longest.
        """
        backup = self.backup(state)
        best_action = backup
        best = self._look_ahead(state, backup)
        for axis, limit in itertools.product(range(len(backup)), (-1.0, 1.0)):
            if best.margin >= 0:
                break
            variant = backup.copy()
            variant[axis] = limit
            outlook = self._look_ahead(state, variant)
            if outlook.margin >= 0 or outlook > best:
                best_action = variant
                best = outlook
        return best_action


@kernel
def _joined(head: Row, backup: Array, low: Array, high: Array, saved: Array) -> Array:
    """Returns a state from its parts. It converts the backup's action to [−1, 1]."""
    state = np.empty(_BACKUP + len(backup) + len(saved))
    store(state, head)
    for axis in range(len(backup)):
        action = to_action(backup[axis], low[axis], high[axis])
        state[_BACKUP + axis] = min(max(action, -1.0), 1.0) + 0.0
    store(state, saved, _BACKUP + len(backup))
    return state


def _has_cost(info: dict[str, Any]) -> bool:
    cost = info.get("cost", 0)
    if isinstance(cost, Mapping):
        cost = list(cost.values())
    return bool(np.any(np.array(cost) > 0))
