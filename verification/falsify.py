"""The search for a state at which a barrier breaks its promises."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..common.inputs import InputError
from ..envs.compiled import models
from ..envs.departures import shortfalls
from ..envs.guarantee import promised_steps
from ..envs.safe_sets.rollout import under_backup
from ..envs.system import ROUNDING, TOLERANCE, Array, System, episode_length

MARGIN = "h ≥ 0 implies margin ≥ 0"
LIMITS = "ũ is within the limits"
CONSTRAINT = "ũ meets the constraint c_h ≥ 0"
LASTS = "ũ keeps the margin for the guaranteed steps"
PLANT = "advance does no worse than step"
STAYS_SAFE = "episodes that meet the constraint stay safe"
WITHSTANDS = "episodes stay safe under the worst errors"
OF_EPISODES = PLANT, STAYS_SAFE, WITHSTANDS
"""These cannot be checked at a state alone."""
_REMEDIES = {
    MARGIN: "The barrier is too high there: it must be negative wherever the margin is",
    LIMITS: "Clip `evasive` to control_low and control_high",
    CONSTRAINT: "Either the barrier is too high there, or `evasive` is too weak, or `settled` "
    "holds too early. If the barrier only promises some steps, say so in `guaranteed_steps`",
    LASTS: "Mend the barrier or `evasive`, or lower `guaranteed_steps`",
    PLANT: "Let `advance` move the state with `step`, in float64. End the episode where it would "
    "put the state back to a start. Declare gusts as an `uncertainty`, which the environment adds",
    STAYS_SAFE: "Mend the barrier or `evasive`",
    WITHSTANDS: "The robust model's `lowest_margin` is too high, or its `backup` too weak",
}

_BATCH = 20_000
_RANDOM_CONTROLS = 8
_BISECTIONS = 40
TURN_EVERY = 50
"""The steps for which an adversary keeps its heading."""

Sampler = Callable[[np.random.Generator, int], Array]


class Budget(NamedTuple):
    states: int
    """How many safe states to try."""
    episodes: int
    steps: int
    """The most steps of each episode."""


class Counterexample(NamedTuple):
    promise: str
    value: float
    """It should not have been negative."""
    state: Array

    def __str__(self) -> str:
        return f"“{self.promise}” fails by {-self.value:.3g} at the state {self.state.tolist()}"

    @property
    def remedy(self) -> str:
        if self.promise in OF_EPISODES:
            return _REMEDIES[self.promise]
        return (
            f"{_REMEDIES[self.promise]}. If that state cannot occur, say which can in `domain`, "
            "or for a NumPy system in `in_domain`"
        )


def measure(system: System, states: Array) -> dict[str, Array]:
    """Returns each promise's values at states with h ≥ 0. None of them may be negative."""
    evasive = system.evasive(states.copy())
    values = {
        MARGIN: system.margin(states.copy()),
        LIMITS: 1 - np.abs(system.to_actions(evasive)).max(axis=1),
    }
    if system.guaranteed_steps is None:
        values[CONSTRAINT] = system.constraint(states, evasive)
    else:
        # A finite guarantee does not claim that the backup keeps h, only that it keeps the margin.
        lowest = np.full(len(states), np.inf)
        for later in itertools.islice(under_backup(system, states), 1 + system.guaranteed_steps):
            lowest = np.minimum(lowest, system.margin(later.copy()))
        values[LASTS] = lowest
    return values


@dataclasses.dataclass
class Evidence:
    """What a search has tried, and the worst that it has found."""

    states: int = 0
    near_boundary: int = 0
    episode_steps: int = 0
    worst: dict[str, tuple[float, Array]] = dataclasses.field(default_factory=dict)
    """Each promise's lowest value, and the state that gave it."""

    def note(self, promise: str, values: Array, states: Array) -> None:
        """Keeps the lowest of a promise's values, if it is the lowest so far. NaN counts as −∞."""
        values = np.nan_to_num(values, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        lowest_so_far = self.worst[promise][0] if promise in self.worst else np.inf
        if len(values) and values.min() < lowest_so_far:
            self.worst[promise] = float(values.min()), states[values.argmin()].copy()

    def examine(self, system: System, states: Array) -> None:
        if len(states):
            for promise, values in measure(system, states).items():
                self.note(promise, values, states)

    @property
    def broken(self) -> list[str]:
        """The promises that fail by more than rounding."""
        broken = []
        for promise, (value, _) in self.worst.items():
            # Over an episode, what each step's check forgives can add up.
            forgiven = TOLERANCE if promise in (STAYS_SAFE, WITHSTANDS) else ROUNDING
            if value < -forgiven:
                broken.append(promise)
        return broken

    def counterexample(self) -> Counterexample | None:
        if not self.broken:
            return None
        promise = self.broken[0]
        return Counterexample(promise, *self.worst[promise])


def falsify(system: System, budget: Budget, seed: int, sample: Sampler) -> Evidence:
    """Looks for a counterexample among safe states, and then in episodes. It stops at the first.

    Args:
        system: The system whose barrier is tried.
        budget: How many states and episodes to try.
        seed: For all that is drawn.
        sample: `sample(rng, count)` gives states on both sides of the safe set's edge.
    """
    evidence = Evidence()
    rng = np.random.default_rng(seed)
    for batch in safe_states(system, rng, min(budget.states, _BATCH), sample):
        batch = batch[: budget.states - evidence.states]
        evidence.states += len(batch)
        evidence.near_boundary += int((system.barrier(batch.copy()) < 1e-3).sum())
        evidence.examine(system, batch)
        if evidence.broken or evidence.states >= budget.states:
            break
    if budget.episodes and not evidence.broken:
        _attack(system, budget, rng, evidence)
    return evidence


def safe_states(
    system: System, rng: np.random.Generator, size: int, sample: Sampler
) -> Iterator[Array]:
    """Yields batches of safe states without end.

    Each holds the safe ones among `size` samples, and copies of them that bisection has moved
    towards an unsafe sample.
    """

    def is_inside(states: Array) -> Array:
        return (system.barrier(states.copy()) >= 0) & system.in_domain(states)

    while True:
        samples = np.asarray(sample(rng, size), np.float64)
        is_safe = is_inside(samples)
        safe = samples[is_safe]
        unsafe = samples[~is_safe]
        if len(safe) == 0:
            raise InputError(
                f"none of {len(samples):,} sampled states has h ≥ 0: perhaps the safe set is empty"
            )
        if len(unsafe) == 0:
            yield safe
            continue
        # A coordinate that only takes whole numbers, such as a gear, has no values in between.
        is_discrete = (samples == np.round(samples)).all(axis=0)
        inside = safe.copy()
        outside = unsafe[rng.integers(len(unsafe), size=len(safe))]
        # Different depths spread the states over every scale of distance from the boundary.
        depths = rng.integers(1, _BISECTIONS + 1, len(safe))
        for depth in range(_BISECTIONS):
            rows = np.flatnonzero(depths > depth)
            if len(rows):
                middle = np.where(is_discrete, inside[rows], (inside[rows] + outside[rows]) / 2)
                kept = is_inside(middle)
                inside[rows[kept]] = middle[kept]
                outside[rows[~kept]] = middle[~kept]
        moved = (inside != safe).any(axis=1)
        yield rng.permutation(np.concatenate([safe, inside[moved]]))


def _attack(system: System, budget: Budget, rng: np.random.Generator, evidence: Evidence) -> None:
    """Runs episodes of an adversary that may use any control with c_h ≥ 0.

    Half of them run in the task. The others run in the barrier's own model, where whatever else
    moves does its worst.
    """
    episodes = budget.episodes
    size = system.state_size
    model = models.model_of(system)
    steps_promised = promised_steps(system) or np.inf
    worlds = np.array([system.start(rng) for _ in range(episodes)], np.float64)
    in_model = np.arange(episodes) % 2 == 1
    # For how many more steps each episode has been promised safety.
    steps_left = np.zeros(episodes)
    visited = []
    for step in range(min(episode_length(system), budget.steps)):
        if step % TURN_EVERY == 0:
            headings = rng.normal(size=(episodes, len(system.control_low)))
            headings *= rng.random((episodes, 1)) < 0.5
        states = worlds[:, :size].copy()
        controls, barriers = worst_allowed(system, states, headings, rng)
        visited.append(states[barriers >= 0])
        steps_left = np.where(barriers >= 0, steps_promised, steps_left - 1)
        is_promised = steps_left > 0

        expected = models.steps(model, states, controls)
        worlds, _, ended = system.advance(worlds, controls.copy())
        worlds[in_model, :size] = expected[in_model]
        reached = worlds[:, :size].copy()
        evidence.episode_steps += episodes
        # Subtracted from 0.0, since negating a shortfall of 0 would print as −0.
        gains = 0.0 - shortfalls(model, expected, reached)
        goes_on = is_promised & np.logical_not(ended)
        evidence.note(PLANT, gains[goes_on], states[goes_on])
        evidence.note(STAYS_SAFE, system.margin(reached.copy())[is_promised], reached[is_promised])
        if evidence.broken:
            break
        # An episode that has no promise left may be unsafe, and says nothing more.
        for row in np.flatnonzero(np.logical_or(ended, ~is_promised)):
            worlds[row] = system.start(rng)
            steps_left[row] = 0
    evidence.examine(system, np.concatenate(visited))


def worst_allowed(
    system: System, states: Array, headings: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Returns an adversary's control for each state, and h at the states.

    Among some corners and random controls that meet the constraint, it takes the one that lowers h
    most, or ũ if there is none. A row whose heading is not 0 takes the one farthest that way, which
    reaches limits that greed would not.
    """
    count, axes = headings.shape
    corners = np.array(list(itertools.islice(itertools.product((-1.0, 1.0), repeat=axes), 64)))
    actions = np.concatenate([corners, rng.uniform(-1, 1, (_RANDOM_CONTROLS, axes))])
    controls = system.to_controls(actions)
    barriers = system.barrier(states.copy())
    slack = system.constraint(
        states.repeat(len(actions), axis=0),
        np.tile(controls, (count, 1)),
        barriers.repeat(len(actions)),
    ).reshape(count, len(actions))
    is_allowed = (slack >= 0) & (barriers[:, None] >= 0)
    scores = np.where(headings.any(axis=1, keepdims=True), -headings @ actions.T, slack)
    choice = np.where(is_allowed, scores, np.inf).argmin(axis=1)
    evasive = system.evasive(states.copy()).clip(*system.limits)
    return np.where(is_allowed.any(axis=1, keepdims=True), controls[choice], evasive), barriers
