"""A simulator as a `System`. A control passes if the backup policy then stays safe for a while."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from ..system import Array, System, as_rows, to_actions

MARGIN, SETTLED, ENDED, _BACKUP = range(4)
"""A state holds these of the step that led to it, the backup's action, and what `save` gave."""
_REMEMBERED = 8192
_UNSETTLED = -1.0


@dataclasses.dataclass(frozen=True)
class Rules:
    """What a user gives: see `LookAhead`."""

    margin: Callable[[Any, dict[str, Any]], float]
    backup: Callable[[Any], Any]
    steps: int
    save: Callable[[Any], Any]
    restore: Callable[[Any, Array], None]
    settled: Callable[[Any, dict[str, Any]], bool] | None = None


class Simulator(System):
    """Its controls are actions in [−1, 1]. It steps `twin`, and never the environment itself.

    There is no barrier function to keep from falling, so h is 0 and c_h is the lowest margin ahead.
    """

    barrier_lambda, _rows_are_costly = 1.0, True

    def __init__(self, twin: Any, actions: Any, rules: Rules) -> None:
        self.twin, self.actions, self.rules = twin, actions, rules
        self.control_high = np.ones(axes := len(actions.low))
        self.control_low, self._saved = -self.control_high, _BACKUP + axes
        self.state_size = len(self.start(np.random.default_rng(0)))
        self._promises = rules.settled is not None

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_remembered"}

    def state_of(self, env: Any, observation: Any, outcome: tuple[Any, ...] | None = None) -> Array:
        """Of an environment that has just been reset, or has given this outcome of a step."""
        rules, (_, _, ended, _, info) = self.rules, outcome or (None, None, False, None, None)
        margin = 0.0 if info is None else rules.margin(observation, info)
        is_settled = (
            info is not None and rules.settled is not None and rules.settled(observation, info)
        )
        backup = np.array(rules.backup(observation), np.float64).reshape(1, self._saved - _BACKUP)
        action = to_actions(backup, self.actions.low, self.actions.high)[0]
        return np.concatenate(
            [(margin, is_settled, ended), action, rules.save(env)], axis=None, dtype=np.float64
        )

    def saved(self, state: Array) -> Array:
        return state[self._saved :].copy()

    def backup(self, state: Array) -> Array:
        return np.minimum(np.maximum(state[_BACKUP : self._saved], -1.0), 1.0) + 0.0

    def simulate(self, state: Array, action: Array) -> Array:
        self.rules.restore(self.twin, self.saved(state))
        outcome = self.twin.step(self.actions.in_own_units(action[None])[0])
        return self.state_of(self.twin, outcome[0], outcome)

    def under_backup(self, state: Array, action: Array) -> Iterator[Array]:
        """The states after this action and then the backup's, until the episode would end."""
        while True:
            yield (state := np.frombuffer(self._remembered(state.tobytes(), action.tobytes())))
            if state[ENDED]:
                return
            action = self.backup(state)

    def step(self, states: Array, controls: Array) -> Array:
        rows = zip(*self._paired(states, controls))
        return np.array([next(self.under_backup(*row)) for row in rows]).reshape(
            -1, self.state_size
        )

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
    def _remembered(self) -> Callable[[bytes, bytes], bytes]:
        """The gate, the search and the next step's backup ask for the same steps again."""

        @functools.lru_cache(_REMEMBERED)
        def following(state: bytes, action: bytes) -> bytes:
            return self.simulate(np.frombuffer(state), np.frombuffer(action).copy()).tobytes()

        return following

    def _paired(self, states: Array, controls: Array) -> tuple[Array, Array]:
        states = as_rows(states, self.state_size, "states")
        # The sum turns −0.0 into 0.0, which is remembered under other bytes.
        return states, as_rows(controls, len(self.control_low), "controls", len(states)) + 0.0

    def _look(self, state: Array, action: Array) -> tuple[int, float]:
        """How many steps are safe, and the lowest margin, which is negative if they fall short."""
        lowest, ahead = (
            np.inf,
            itertools.islice(self.under_backup(state, action), 1 + self.rules.steps),
        )
        for count, later in enumerate(ahead):
            if not later[MARGIN] >= 0:
                return count, later[MARGIN]
            lowest = min(lowest, later[MARGIN])
            if later[SETTLED] or later[ENDED]:
                return count + 1, lowest
        return count + 1, _UNSETTLED if self._promises else lowest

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


def not_settled(name: str) -> str:
    return (
        f"safety is not guaranteed: {name} declares no settled state, so the override sees only as "
        "far as it looks ahead. `infeasible_rate` counts the steps on which no action passed"
    )
