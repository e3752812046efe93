"""A saturated linear controller with a large safe set, from a random search around LQR.

Samples guide these choices. They decide how timid the filter is, and never whether it is safe.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...compiled.backup import Backup
from ...system import Array
from .plant import NoBackup, Plant
from .reaching import Controller, roll_out
from .rest import Rest, rest_near, rests_of
from .terminal import contracted_shape, largest_certified, roomy_shape

_ROUNDS, _STEPS_PER_ROUND, _PATIENCE, _FINALISTS = 7, 5e7, 200, 4
_PER_STEP = 1e-4
"""What each step of a rollout takes off a sample's worth, since the filter pays for them all."""
_OF_A_START = 50.0
"""Its worth, where that of a sample is 1."""
_NO_CAP = 8.0
"""A cap of this many usual sizes of a coordinate has no effect."""
_SAMPLES, _PARTS, _SHRINK = 1200, 8, 0.8


class _Candidate(NamedTuple):
    controller: Controller
    shape: Array
    """That of the terminal set, before it is scaled."""
    worths: Array
    """One for each of the search's states."""


class _Search:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._samples = plant.samples
        self.steps = 0.0
        """All that have been simulated. A limit on them repeats exactly, unlike one on time."""
        self.improvements: list[_Candidate] = []
        """Each was the best so far when it was tried."""

    @property
    def best(self) -> _Candidate:
        return self.improvements[-1]

    def worths(self, controller: Controller, shape: Array) -> Iterator[Array]:
        """What the starts are worth, and then the samples, in parts."""
        plant = self._plant
        for part in [plant.starts, *np.array_split(plant.states_of(self._samples), _PARTS)]:
            arrives, steps = roll_out(plant, part, controller, shape)
            self.steps += steps.sum()
            yield arrives * (_OF_A_START if part is plant.starts else 1 - _PER_STEP * steps)

    def attempt(self, controller: Controller | None) -> bool:
        """Whether that controller is the best so far."""
        if controller is None:
            return False
        shape = contracted_shape(_closed_loop(self._plant, controller), self._plant.scales)
        if shape is None:
            return False
        worths = gains = np.empty(0)
        for part in self.worths(controller, self._small(controller, shape)):
            worths = np.concatenate([worths, part])
            gains = worths - (self.best.worths[: len(worths)] if self.improvements else -1)
            # Most tries are worse, which their first samples show by more than chance would.
            if gains.sum() < -np.linalg.norm(gains) - 1e-9:
                return False
        if gains.sum() > 0:
            self.improvements.append(_Candidate(controller, shape, worths))
        return bool(gains.sum() > 0)

    def tries(self) -> Iterator[None]:
        """One round, which ends when it has used its steps or has stopped making progress."""
        last_step = self.steps + _STEPS_PER_ROUND
        failures = 0
        while self.steps < last_step and failures < _PATIENCE:
            before = self.best.worths.sum()
            yield
            failures = 0 if self.best.worths.sum() > before + 0.5 else failures + 1

    def resample(self, rng: np.random.Generator) -> None:
        """Moves the samples to the best safe set so far and around it, where a change counts."""
        plant = self._plant
        controller, shape, _ = self.best
        centre = controller.rest.point

        def are_safe(points: Array) -> Array:
            small = self._small(controller, shape)
            return roll_out(plant, plant.states_of(points), controller, small)[0]

        if (is_safe := are_safe(self._samples)).any():
            offsets = (self._samples[is_safe] - centre) / _SHRINK
            drawn = rng.uniform(offsets.min(0), offsets.max(0), (20 * _SAMPLES, len(centre)))
            drawn = drawn[plant.margin(centre + drawn) >= 0]
            nearby = drawn[are_safe(centre + _SHRINK * drawn)][:_SAMPLES]
            if len(nearby) > _SAMPLES / 10:
                self._samples = centre + nearby
        worths = self.worths(controller, self._small(controller, shape))
        self.improvements[-1] = _Candidate(controller, shape, np.concatenate(list(worths)))

    def finalists(self) -> list[_Candidate]:
        """The best may have no certificate, so these reach back to the gentle first tries."""
        places = np.geomspace(1, len(self.improvements), _FINALISTS).round().astype(int)
        return [self.improvements[-place] for place in dict.fromkeys(places)]

    def _small(self, controller: Controller, shape: Array) -> Array:
        """Certifying takes long, so the search uses an ellipsoid in which nothing saturates."""
        reaches = _linear_region(self._plant, controller) @ np.linalg.inv(shape)
        return shape * max(20.0, 2 * np.linalg.norm(reaches, axis=1).max())


def _closed_loop(plant: Plant, controller: Controller) -> Array:
    of_point, of_control = plant.linearised(*controller.rest)
    return of_point - of_control @ controller.gain


def _linear_region(plant: Plant, controller: Controller) -> Array:
    """Rows such that no limit and no cap acts while |row · (s − rest)| ≤ 1 for each."""
    hold = controller.rest.control
    room = np.minimum(plant.high - hold, hold - plant.low)
    return np.vstack([controller.gain / room[:, None], np.diag(1 / controller.caps.min(axis=0))])


def tuned_backup(plant: Plant) -> Backup:
    rng = np.random.default_rng(0)
    search = _Search(plant)
    _tune_weights(search, plant, rng)
    for _ in range(_ROUNDS):
        search.resample(rng)
        for _ in search.tries():
            search.attempt(_changed(plant, search.best.controller, rng))

    certified = []
    for controller, shape, _ in search.finalists():
        bounds = np.vstack([_linear_region(plant, controller), np.diag(1 / plant.scales)])
        roomy = roomy_shape(_closed_loop(plant, controller), plant.scales, bounds)
        for tried in [shape] if roomy is None else [shape, roomy]:
            if backup := largest_certified(plant, _as_backup(plant, controller, tried)):
                worths = search.worths(controller, np.array(backup.shape))
                certified.append((sum(part.sum() for part in worths), backup))
    if not certified:
        raise NoBackup("no region around its state of rest could be certified")
    return max(certified, key=lambda pair: pair[0])[1]


def _tune_weights(search: _Search, plant: Plant, rng: np.random.Generator) -> None:
    """Tries LQR at each state of rest, and then with other weights at the best of those."""
    best_weights = None
    for rest in rests_of(plant):
        for effort in (-3.0, 0.0):
            log_weights = np.array([0.0] * len(rest.point) + [effort] * len(rest.control))
            if search.attempt(_lqr(plant, rest, log_weights)):
                best_weights = log_weights
    if best_weights is None:
        raise NoBackup("its linearisation at rest cannot be stabilised")
    for _ in search.tries():
        change = rng.choice([0.6, 2.0]) * rng.normal(size=len(best_weights))
        log_weights = np.clip(best_weights + change, -12, 12)
        if search.attempt(_lqr(plant, search.best.controller.rest, log_weights)):
            best_weights = log_weights


def _lqr(plant: Plant, rest: Rest, log_weights: Array) -> Controller | None:
    """The weights are for the coordinates and then the controls, each in its usual size."""
    of_point, of_control = plant.linearised(*rest)
    weights = np.exp(log_weights) / plant.units**2
    on_point, on_control = map(np.diag, np.split(weights, [len(of_point)]))
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        cost = scipy.linalg.solve_discrete_are(of_point, of_control, on_point, on_control)
        curvature = on_control + of_control.T @ cost @ of_control
        gain = np.linalg.solve(curvature, of_control.T @ cost @ of_point)
        return Controller(rest, gain, np.tile(_NO_CAP * plant.scales, (2, 1)))
    return None


def _changed(plant: Plant, controller: Controller, rng: np.random.Generator) -> Controller | None:
    """With another rest, or with other gains and caps for some of the coordinates."""
    rest, gain, caps = controller
    size = rng.choice([0.05, 0.15, 0.5])
    kind = rng.random()
    if kind < 0.1:
        moved = rest.point + size * plant.scales * rng.normal(size=len(rest.point))
        nearby = rest_near(plant, moved, rest.control)
        return controller._replace(rest=nearby) if nearby else None
    if kind < 0.2:
        return controller._replace(gain=gain * np.exp(size * rng.normal(size=gain.shape)))
    at = rng.integers(len(rest.point))
    caps = caps.copy()
    if kind < 0.3:
        caps[:, at] = plant.scales[at] * np.exp(rng.uniform(np.log(0.1), np.log(_NO_CAP)))
        return controller._replace(caps=caps)
    if kind < 0.4:
        caps[rng.integers(2), at] *= np.exp(3 * size * rng.normal())
        return controller._replace(caps=caps)
    is_changed = rng.random(len(rest.point)) < 0.5
    on_gain, on_caps = np.exp(size * rng.normal(size=(2, len(rest.point))) * is_changed)
    on_all = np.exp(size * rng.normal())
    caps = np.minimum(caps * on_caps / on_gain, _NO_CAP * plant.scales)
    return Controller(rest, gain * on_gain * on_all, caps)


def _as_backup(plant: Plant, controller: Controller, shape: Array) -> Backup:
    return Backup(
        coordinates=plant.coordinates,
        rest=controller.rest.point.tolist(),
        hold=controller.rest.control.tolist(),
        gain=controller.gain.tolist(),
        caps=controller.caps.tolist(),
        shape=shape.tolist(),
        floor=0.0,
    )
