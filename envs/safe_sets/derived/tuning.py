"""A backup controller with a large safe set, from a random search around LQR.

Samples guide these choices. They decide how timid the filter is, and never whether it is safe.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...compiled.backup import Backup
from ...system import Array
from ...tracing.traced import Function
from .candidates import changed, lqr
from .certificate import controls_of
from .plant import NoBackup, Plant
from .reaching import Controller, roll_out
from .rest import rests_of
from .terminal import contracted_shape, decay_of, with_terminal_set

_ROUNDS = 7
_STEPS_PER_ROUND = 5e7
_PATIENCE = 200
"""A round ends after this many tries in a row without progress."""
_FINALISTS = 4
_STEP_PENALTY = 3e-4
"""The share by which each step of a rollout lowers a sample's score, since steps take time."""
_START_SCORE = 50.0
"""The score of a safe start, where that of a safe sample is 1."""
_BAND = 0.2
"""A rollout whose lowest margin is near 0 counts as partly safe. Near means within this share of
the samples' mean margin."""
_GENTLE = 0.3
"""The share of the controls' room that the stand-in for the terminal set uses. High gains magnify
the enclosures' errors, so their real terminal set is small."""
_SAMPLES = 1200
_PARTS = 8
"""The samples are scored in this many parts, so that a bad try can be dropped early."""
_SHRINK = 0.8


class _Candidate(NamedTuple):
    controller: Controller
    shape: Array
    """An ellipsoid that stands in for the terminal set, since certifying takes long."""
    scores: Array
    """One for each of the search's states."""


class _Search:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._samples = plant.samples
        self._band = _BAND * plant.margin(plant.samples).mean()
        self.steps = 0.0
        """How many steps have been simulated. A limit on them repeats, unlike one on time."""
        self.improvements: list[_Candidate] = []
        """Each was the best so far when it was tried."""

    @property
    def best(self) -> _Candidate:
        return self.improvements[-1]

    def scores(self, controller: Controller, shape: Array) -> Iterator[Array]:
        """Yields the scores of the starts, and then those of the samples, in parts."""
        plant = self._plant
        # The real terminal set may be smaller, and a slow controller would take long to reach it.
        time_constant = 1 / (1 - decay_of(_closed_loop(plant, controller)))
        for part in [plant.starts, *np.array_split(plant.states_of(self._samples), _PARTS)]:
            margins, steps = roll_out(plant, part, controller, shape, -self._band)
            self.steps += steps.sum()
            # Near misses count in part, so that a small change for the better shows. An episode
            # cannot start from a near miss.
            arrives = np.clip((1 + margins / self._band) / 2, 0, 1)
            if part is plant.starts:
                yield _START_SCORE * (margins >= 0) + arrives
            else:
                yield arrives / (1 + _STEP_PENALTY * (steps + time_constant))

    def total_score(self, controller: Controller, shape: Array) -> float:
        return sum(part.sum() for part in self.scores(controller, shape))

    def attempt(self, controller: Controller | None) -> bool:
        """Scores the controller, and keeps it if it is the best so far. Returns whether it is."""
        if controller is None:
            return False
        shape = _stand_in(self._plant, controller)
        if shape is None:
            return False
        scores = advantages = np.empty(0)
        for part in self.scores(controller, shape):
            scores = np.concatenate([scores, part])
            # No score is negative, so the first controller of all is sure to be kept.
            to_beat = self.best.scores[: len(scores)] if self.improvements else -1
            advantages = scores - to_beat
            # Most tries are worse, which their first samples show by more than chance would.
            if advantages.sum() < -np.linalg.norm(advantages) - 1e-9:
                return False
        is_better = bool(advantages.sum() > 0)
        if is_better:
            self.improvements.append(_Candidate(controller, shape, scores))
        return is_better

    def tries(self) -> Iterator[None]:
        """Yields once for each try of a round, until its steps are used or its progress stops."""
        last_step = self.steps + _STEPS_PER_ROUND
        failures = 0
        while self.steps < last_step and failures < _PATIENCE:
            before = self.best.scores.sum()
            yield
            failures = 0 if self.best.scores.sum() > before + 0.5 else failures + 1

    def resample(self, rng: np.random.Generator) -> None:
        """Moves the samples to the best safe set so far and around it, where a change counts."""
        plant = self._plant
        controller, shape, _ = self.best
        centre = controller.rest.point

        def are_safe(points: Array) -> Array:
            return roll_out(plant, plant.states_of(points), controller, shape)[0] >= 0

        is_safe = are_safe(self._samples)
        if is_safe.any():
            # Draw from a larger box, and keep the points that are safe if moved inwards a little.
            offsets = (self._samples[is_safe] - centre) / _SHRINK
            drawn = rng.uniform(offsets.min(0), offsets.max(0), (20 * _SAMPLES, len(centre)))
            drawn = drawn[plant.margin(centre + drawn) >= 0]
            nearby = drawn[are_safe(centre + _SHRINK * drawn)][:_SAMPLES]
            if len(nearby) > _SAMPLES / 10:
                self._samples = centre + nearby
        scores = self.scores(controller, shape)
        self.improvements[-1] = _Candidate(controller, shape, np.concatenate(list(scores)))

    def finalists(self) -> list[_Candidate]:
        """Returns the best candidate and some gentler, earlier ones, since it may not certify."""
        places = np.geomspace(1, len(self.improvements), _FINALISTS).round().astype(int)
        return [self.improvements[-place] for place in dict.fromkeys(places)]


def _stand_in(plant: Plant, controller: Controller) -> Array | None:
    """Returns an ellipsoid within the constraints in which nothing saturates, if it is stable."""
    shape = contracted_shape(_closed_loop(plant, controller), plant.scales)
    if shape is None:
        return None
    axes = np.linalg.inv(shape)
    size = 1 / np.linalg.norm(_linear_region(plant, controller) @ axes, axis=1).max()
    # These are the ellipsoid's points that lie farthest along each coordinate.
    tips = axes @ axes.T / np.linalg.norm(axes, axis=1, keepdims=True)
    tips = np.vstack([tips, -tips])
    while size > 0 and not plant.margin(controller.rest.point + 1.1 * size * tips).min() > 0:
        size *= _SHRINK
    return shape / size


def _closed_loop(plant: Plant, controller: Controller) -> Array:
    state_jacobian, control_jacobian = plant.linearised(*controller.rest)
    return state_jacobian - control_jacobian @ controller.gain


def _linear_region(plant: Plant, controller: Controller) -> Array:
    """Returns rows such that the controller is linear and gentle while |row · (s − rest)| ≤ 1."""
    hold = controller.rest.control
    room = _GENTLE * np.minimum(plant.high - hold, hold - plant.low)
    widths = controller.caps.min(axis=0)
    firsts = controller.pairs[:, 0]
    widths[firsts] = np.minimum(widths, controller.dead_zones)[firsts]
    return np.vstack([controller.gain / room[:, None], np.diag(1 / widths)])


def tuned_backup(plant: Plant) -> Backup:
    """Searches for a backup controller, and returns the best one that can be certified."""
    rng = np.random.default_rng(0)
    search = _Search(plant)
    _tune_weights(search, plant, rng)
    for _ in range(_ROUNDS):
        search.resample(rng)
        for _ in search.tries():
            search.attempt(changed(plant, search.best.controller, rng))

    best = None
    best_score = -np.inf
    for controller, shape, _ in search.finalists():
        if search.total_score(controller, shape) <= best_score:
            continue
        backup = _certified(plant, controller, shape)
        if backup is None:
            continue
        # What counts is the score with the real terminal set.
        score = search.total_score(controller, np.array(backup.shape))
        if score > best_score:
            best = backup
            best_score = score
    if best is None:
        raise NoBackup("no region around its state of rest could be certified")
    return best


def _tune_weights(search: _Search, plant: Plant, rng: np.random.Generator) -> None:
    """Tries LQR at each state of rest, and then with other weights at the best of those."""
    best_weights = None
    for rest in rests_of(plant):
        for effort in (-3.0, 0.0):
            log_weights = np.array([0.0] * len(rest.point) + [effort])
            if search.attempt(lqr(plant, rest, log_weights)):
                best_weights = log_weights
    if best_weights is None:
        raise NoBackup("its linearisation at rest cannot be stabilised")
    for _ in search.tries():
        change = rng.choice([0.6, 2.0]) * rng.normal(size=len(best_weights))
        log_weights = np.clip(best_weights + change, -12, 12)
        if search.attempt(lqr(plant, search.best.controller.rest, log_weights)):
            best_weights = log_weights


def _certified(plant: Plant, controller: Controller, shape: Array) -> Backup | None:
    """Returns the controller with a certified terminal set, or None if none is found."""
    backup = Backup(
        coordinates=plant.coordinates,
        rest=controller.rest.point.tolist(),
        hold=controller.rest.control.tolist(),
        gain=controller.gain.tolist(),
        caps=controller.caps.tolist(),
        pairs=controller.pairs.tolist(),
        pair_gain=controller.pair_gain.tolist(),
        dead_zones=controller.dead_zones.tolist(),
        shape=shape.tolist(),
        floor=0.0,
    )
    controls = Function(plant.traced.state, tuple(controls_of(plant.traced, backup)))
    rollouts = plant.safe_rollouts(controls.evaluate)
    return with_terminal_set(plant, backup, _closed_loop(plant, controller), rollouts)
