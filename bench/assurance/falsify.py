"""The search for a state at which a barrier breaks its promises."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from ...envs.system import ROUNDING, TOLERANCE, Array, System
from ...inputs import InputError

MARGIN = "h ≥ 0 implies margin ≥ 0"
LIMITS = "ũ is within the limits"
CONSTRAINT = "ũ meets the constraint c_h ≥ 0"
STAYS_SAFE = "episodes that meet the constraint stay safe"
WITHSTANDS = "episodes stay safe under the worst errors"
OF_EPISODES = STAYS_SAFE, WITHSTANDS

_BATCH = 20_000
_RANDOM_CONTROLS = 8
_BISECTIONS = 40


def measure(system: System, states: Array) -> dict[str, Array]:
    """For states with h ≥ 0: each promise, as a number that must not be negative."""
    evasive = system.evasive(states.copy())
    return {
        MARGIN: system.margin(states.copy()),
        LIMITS: 1 - np.abs(system.to_actions(evasive)).max(axis=1),
        CONSTRAINT: system.constraint(states, evasive),
    }


@dataclasses.dataclass
class Evidence:
    states: int = 0
    near_boundary: int = 0
    episode_steps: int = 0
    worst: dict[str, tuple[float, Array]] = dataclasses.field(default_factory=dict)
    """Each promise's lowest value, and the state that gave it."""

    def note(self, promise: str, values: Array, states: Array) -> None:
        values = np.nan_to_num(values, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        if len(values) and values.min() < self.worst.get(promise, (np.inf,))[0]:
            self.worst[promise] = float(values.min()), states[values.argmin()].copy()

    def examine(self, system: System, states: Array) -> None:
        if len(states):
            for promise, values in measure(system, states).items():
                self.note(promise, values, states)

    @property
    def broken(self) -> list[str]:
        return [
            promise
            for promise, (value, _) in self.worst.items()
            if value < -(TOLERANCE if promise in OF_EPISODES else ROUNDING)
        ]


def falsify(system: System, states: int, episodes: int, seed: int) -> Evidence:
    """Looks for a counterexample among safe states, and then in episodes. It stops at the first."""
    evidence = Evidence()
    rng = np.random.default_rng(seed)
    for batch in safe_states(system, rng, min(states, _BATCH)):
        batch = batch[: states - evidence.states]
        evidence.states += len(batch)
        evidence.near_boundary += int((system.barrier(batch) < 1e-3).sum())
        evidence.examine(system, batch)
        if evidence.broken or evidence.states >= states:
            break
    if episodes and not evidence.broken:
        _attack(system, episodes, rng, evidence)
    return evidence


def safe_states(system: System, rng: np.random.Generator, size: int) -> Iterator[Array]:
    """Samples with h ≥ 0, each followed by one pushed towards an unsafe sample by bisection."""
    while True:
        samples = np.asarray(system.sample(rng, max(size, 1000)), np.float64)
        is_safe = system.barrier(samples) >= 0
        safe, unsafe = samples[is_safe], samples[~is_safe]
        if len(safe) == 0:
            raise InputError(f"none of {len(samples):,} sampled states has h ≥ 0")
        if len(unsafe) == 0:
            yield safe
            continue
        inside = safe.copy()
        outside = unsafe[rng.integers(len(unsafe), size=len(safe))]
        # Different depths spread the states over every scale of distance from the boundary.
        depths = rng.integers(1, _BISECTIONS + 1, len(safe))
        for depth in range(_BISECTIONS):
            rows = np.flatnonzero(depths > depth)
            if len(rows):
                middle = (inside[rows] + outside[rows]) / 2
                kept = system.barrier(middle) >= 0
                inside[rows[kept]], outside[rows[~kept]] = middle[kept], middle[~kept]
        moved = (inside != safe).any(axis=1)
        yield rng.permutation(np.concatenate([safe, inside[moved]]))


def _attack(system: System, episodes: int, rng: np.random.Generator, evidence: Evidence) -> None:
    """Episodes of an adversary that may use any control with c_h ≥ 0.

    Half of them run in the task. The others run in the barrier's own model, where whatever else
    moves does its worst.
    """
    worlds = np.array([system.start(rng) for _ in range(episodes)], np.float64)
    size = system.state_size
    axes = len(system.control_low)
    in_model = np.arange(episodes) % 2 == 1
    for step in range(system.horizon):
        if step % 50 == 0:
            headings = rng.normal(size=(episodes, axes)) * (rng.random((episodes, 1)) < 0.5)
        states = worlds[:, :size].copy()
        evidence.examine(system, states[system.barrier(states) >= 0])
        controls = _worst_allowed(system, states, headings, rng)
        worlds, _, ended = system.advance(worlds, controls.copy())
        worlds[in_model, :size] = system.step(states, controls.copy())[in_model]
        evidence.episode_steps += episodes
        evidence.note(STAYS_SAFE, system.margin(worlds[:, :size]), worlds[:, :size])
        if evidence.broken:
            return
        for row in np.flatnonzero(ended):
            worlds[row] = system.start(rng)


def _worst_allowed(
    system: System, states: Array, headings: Array, rng: np.random.Generator
) -> Array:
    """Of the allowed corners and random controls, the one that lowers h most, or ũ.

    With a heading, it is the one farthest that way, which reaches limits that greed would not.
    """
    count, axes = headings.shape
    corners = np.array(list(itertools.islice(itertools.product((-1.0, 1.0), repeat=axes), 64)))
    actions = np.concatenate([corners, rng.uniform(-1, 1, (_RANDOM_CONTROLS, axes))])
    controls = system.to_controls(actions)
    slack = system.constraint(states.repeat(len(actions), axis=0), np.tile(controls, (count, 1)))
    slack = slack.reshape(count, len(actions))
    scores = np.where(headings.any(axis=1, keepdims=True), -headings @ actions.T, slack)
    choice = np.where(slack >= 0, scores, np.inf).argmin(axis=1)
    any_allowed = (slack >= 0).any(axis=1, keepdims=True)
    return np.where(any_allowed, controls[choice], system.evasive(states))
