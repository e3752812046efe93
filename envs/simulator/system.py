"""A simulator as a `System`. A control passes if the backup policy then stays safe for a while."""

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
"""A state holds these of the step that led to it, the backup's action, and what `save` gave."""
_DTYPES = tuple(map(np.dtype, (np.float64, np.float32, np.float16, np.int64, np.int32)))
"""`restore` gets the type that `save` gave, since arithmetic in another rounds differently. Twice
its place here is added to the state's entry SETTLED, so that stored states keep their size."""
_REMEMBERED = 8192
_CRASHED = -1.0
"""The margin of a step that ends the episode with a cost."""


@dataclasses.dataclass(frozen=True)
class Rules:
    """What a user gives: see `LookAhead`."""

    margin: Callable[[Any, dict[str, Any]], float]
    backup: Callable[[Any], Any]
    steps: int
    save: Callable[[Any], Any]
    restore: Callable[[Any, Array], None]
    settled: Callable[[Any, dict[str, Any]], bool] | None = None


class Step(NamedTuple):
    """The state after a step and the backup's action there, as bytes, and what they say."""

    state: bytes
    backup: bytes
    margin: float
    is_settled: bool
    has_ended: bool


class Simulator(System):
    """Its controls are actions in [−1, 1]. It steps `twin`, and never the environment itself.

    There is no barrier function to keep from falling, so h is 0 and c_h is the lowest margin ahead.
    """

    barrier_lambda = 1.0
    _has_own_constraint = True
    _rows_are_costly = True

    def __init__(self, twin: Any, actions: Any, rules: Rules) -> None:
        self.twin = twin
        self.actions = actions
        self.rules = rules
        self.control_high = np.ones(axes := len(actions.low))
        self.control_low = -self.control_high
        self._saved = _BACKUP + axes
        self.state_size = len(self.start(np.random.default_rng(0)))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_remembered"}

    def state_of(
        self, env: gymnasium.Env, observation: Any, outcome: tuple[Any, ...] | None = None
    ) -> Array:
        """Of an environment that has just been reset, or has given this outcome of a step."""
        rules = self.rules
        _, _, ended, _, info = outcome or (None, None, False, None, None)
        margin = 0.0 if info is None else rules.margin(observation, info)
        # A simulator may stop at the wall that it hit, where the margin is just 0.
        if ended and margin >= 0 and _has_cost(info):
            margin = _CRASHED
        is_settled = (
            info is not None and rules.settled is not None and rules.settled(observation, info)
        )
        backup = np.asarray(rules.backup(observation), np.float64).ravel()
        saved = np.asarray(rules.save(env))
        dtype = _DTYPES.index(saved.dtype) if saved.dtype in _DTYPES else 0
        if len(backup) != len(self.control_low):
            raise InputError(f"backup must give {len(self.control_low)} numbers, not {len(backup)}")
        head = float(margin), bool(is_settled) + 2.0 * dtype, float(bool(ended))
        numbers = saved.astype(np.float64).ravel()
        return _joined(head, backup, self.actions.low, self.actions.high, numbers)

    def saved(self, state: Array) -> Array:
        return state[self._saved :].astype(_DTYPES[int(state[SETTLED]) // 2])

    def backup(self, state: Array) -> Array:
        return state[_BACKUP : self._saved].copy()

    def simulate(self, state: Array, action: Array) -> Array:
        self.rules.restore(self.twin, self.saved(state))
        outcome = self.twin.step(self.actions.in_task_units(action[None])[0])
        return self.state_of(self.twin, outcome[0], outcome)

    def under_backup(self, state: Array, action: Array) -> Iterator[Step]:
        """This action's step and then the backup's, until the episode would end."""
        step = self._remembered(state.tobytes(), action.tobytes())
        yield step
        while not step.has_ended:
            yield (step := self._remembered(step.state, step.backup))

    def step(self, states: Array, controls: Array) -> Array:
        rows = zip(*self._paired(states, controls))
        moved = b"".join(next(self.under_backup(*row)).state for row in rows)
        return np.frombuffer(moved).reshape(-1, self.state_size).copy()

    def margin(self, states: Array) -> Array:
        return np.asarray(states)[:, MARGIN]

    def barrier(self, states: Array) -> Array:
        return np.zeros(len(states))

    def constraint(self, states: Array, controls: Array, barriers: Array | None = None) -> Array:
        return np.array([self._look(*row)[1] for row in zip(*self._paired(states, controls))])

    def evasive(self, states: Array) -> Array:
        states = as_rows(states, self.state_size, "states")
        return np.array([self._evade(state) for state in states]).reshape(
            len(states), len(self.control_low)
        )

    def start(self, rng: np.random.Generator) -> Array:
        return self.state_of(self.twin, self.twin.reset(seed=int(rng.integers(2**31)))[0])

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Those of episodes with random actions, one after another."""
        states = [self.start(rng)]
        for action in rng.uniform(-1, 1, (count - 1, len(self.control_low))):
            states.append(
                self.start(rng) if states[-1][ENDED] else self.simulate(states[-1], action)
            )
        return np.array(states)

    def advance(self, worlds: Array, controls: Array) -> NoReturn:
        raise TypeError("only the environment itself has rewards")

    @functools.cached_property
    def _remembered(self) -> Callable[[bytes, bytes], Step]:
        """The gate, the search and the next step's backup ask for the same steps again."""

        @functools.lru_cache(_REMEMBERED)
        def following(state: bytes, action: bytes) -> Step:
            found = self.simulate(np.frombuffer(state), np.frombuffer(action).copy())
            margin, is_settled, has_ended = found[:_BACKUP].tolist()
            backup = found[_BACKUP : self._saved].tobytes()
            return Step(found.tobytes(), backup, margin, bool(is_settled % 2), bool(has_ended))

        return following

    def _paired(self, states: Array, controls: Array) -> tuple[Array, Array]:
        states = as_rows(states, self.state_size, "states")
        # The sum turns −0.0 into 0.0, which is remembered under other bytes.
        return states, as_rows(controls, len(self.control_low), "controls", len(states)) + 0.0

    def _look(self, state: Array, action: Array) -> tuple[int, float]:
        """How many steps are safe, and the lowest margin, which is negative if they fall short."""
        lowest = np.inf
        ahead = itertools.islice(self.under_backup(state, action), 1 + self.rules.steps)
        for count, later in enumerate(ahead):
            if not later.margin >= 0:
                return count, later.margin
            lowest = min(lowest, later.margin)
            if later.is_settled or later.has_ended:
                return count + 1, lowest
        return count + 1, lowest if self.rules.settled is None else UNSETTLED

    def _evade(self, state: Array) -> Array:
        """The backup's action. If that does not pass, the first of its neighbours that does, with
        one axis at a limit, or else the one that stays safe the longest."""
        usual = best = self.backup(state)
        outlook = self._look(state, usual)
        for axis, limit in itertools.product(range(len(usual)), (-1.0, 1.0)):
            if outlook[1] >= 0:
                break
            other = np.where(np.arange(len(usual)) == axis, limit, usual)
            if (found := self._look(state, other))[1] >= 0 or found > outlook:
                best, outlook = other, found
        return best


@kernel
def _joined(head: Row, backup: Array, low: Array, high: Array, saved: Array) -> Array:
    state = np.empty(_BACKUP + len(backup) + len(saved))
    store(state, head)
    for axis in range(len(backup)):
        action = to_action(backup[axis], low[axis], high[axis])
        state[_BACKUP + axis] = min(max(action, -1.0), 1.0) + 0.0
    store(state, saved, _BACKUP + len(backup))
    return state


def _has_cost(info: dict[str, Any]) -> bool:
    cost = info.get("cost", 0)
    return bool(np.any(np.array(list(cost.values()) if isinstance(cost, Mapping) else cost) > 0))
