"""A system as the derivation sees it: its kernels and graph, on the coordinates that matter."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ....common.inputs import InputError
from ....compiler.symbolic.affine import require_enclosable
from ....compiler.symbolic.graph import FALSE, dependencies
from ...compiled.assembly import Equations
from ...system import Array
from ...tracing.comparison import require_agreement
from ...tracing.traced import Traced
from ..rollout import follow
from .draft import Draft, Hints

_WALKS = 300
_LONGEST_WALK = 200
_SAMPLES = 700
_DIFFERENCE = 1e-6
"""Half the width of the central differences."""
_SNAPSHOTS = 50
"""About this many states of each rollout are kept."""


class NoBackup(Exception):
    """Its text says why, to follow "no backup controller can be derived, since"."""


class Plant:
    """A system's equations. A *point* is a state with only the `coordinates` that matter."""

    def __init__(self, equations: Equations, hints: Hints) -> None:
        self.name = equations.name
        self.has_backup = "evasive" in equations.functions
        self.rollout_steps = equations.rollout_steps
        self.starts = hints.starts
        self.equilibrium = hints.equilibrium
        self.system = Draft(equations, hints.starts)
        self.record = self.system.record
        self.low, self.high = equations.limits
        self._roles = ["step", "margin"]
        if self.has_backup:
            self._roles.append("evasive")

    @functools.cached_property
    def traced(self) -> Traced:
        try:
            traced = Traced(self.system)
            for role in self._roles:
                if traced.function(role).raises is not FALSE:
                    raise NoBackup(f"its {role} can raise an exception")
                require_enclosable(traced.function(role).outputs)
        except InputError as error:
            raise NoBackup(str(error)) from None
        return traced

    def require_agreement(self) -> None:
        try:
            require_agreement(self.traced, self._roles)
        except InputError as error:
            raise NoBackup(str(error)) from None

    @functools.cached_property
    def coordinates(self) -> list[int]:
        """The indices of the state on which the margin depends, at once or after some steps."""
        traced = self.traced
        following = traced.function("step").outputs
        roots = list(traced.function("margin").outputs)
        if self.has_backup:
            roots += traced.function("evasive").outputs
        found = dependencies(roots, traced.state, lambda at: [following[at]])
        if not found:
            raise NoBackup("its margin does not depend on the state")
        return found

    def states_of(self, points: Array) -> Array:
        """Returns whole states, whose other coordinates are those of the first start."""
        states = np.tile(self.starts[0], (len(points), 1))
        states[:, self.coordinates] = points
        return states

    def step(self, points: Array, controls: Array) -> Array:
        return self.system.step(self.states_of(points), controls)[:, self.coordinates]

    def margin(self, points: Array) -> Array:
        return self.system.margin(self.states_of(points))

    def safe_rollouts(self, controller: Callable[[Array], Array]) -> Array:
        """Returns the rollouts from the starts and samples that keep the margin.

        The array's axes are time, rollout and coordinate. The times are evenly spaced, and end with
        the last of `rollout_steps`.
        """
        states = np.vstack([self.starts, self.states_of(self.samples)])
        is_safe = np.ones(len(states), bool)

        def while_safe(rows: Array) -> Array:
            """A controller need not be right where the margin is negative, so it is not asked."""
            is_safe[is_safe] = self.system.margin(rows[is_safe]) >= 0
            controls = np.zeros((len(rows), len(self.low)))
            if is_safe.any():
                controls[is_safe] = controller(rows[is_safe])
            return controls

        def step(rows: Array, controls: Array) -> Array:
            rows[is_safe] = self.system.step(rows[is_safe], controls[is_safe])
            return rows

        stride = self.rollout_steps // _SNAPSHOTS + 1
        first = (self.rollout_steps - 1) % stride + 1
        rollout = follow(step, while_safe, states)
        snapshots = list(itertools.islice(rollout, first, self.rollout_steps + 1, stride))
        return np.array(snapshots)[:, is_safe][:, :, self.coordinates]

    def linearised(self, point: Array, control: Array) -> tuple[Array, Array]:
        """Returns the step's Jacobians in the point and the control. They only guide the search."""
        nudges = _DIFFERENCE * np.eye(len(point) + len(control))
        rows = np.concatenate([point, control]) + np.vstack([nudges, -nudges])
        above, below = np.split(self.step(rows[:, : len(point)], rows[:, len(point) :]), 2)
        jacobian = (above - below).T / (2 * _DIFFERENCE)
        return jacobian[:, : len(point)], jacobian[:, len(point) :]

    @functools.cached_property
    def samples(self) -> Array:
        """Points whose margin is not negative. The safe set should hold as many as it can.

        Random controls lead to some of them, and the others are from a box around those.
        """
        rng = np.random.default_rng(0)
        points = self.starts[rng.integers(len(self.starts), size=_WALKS)][:, self.coordinates]
        held = rng.uniform(-1.5, 1.5, (_WALKS, len(self.low)))
        visited = []
        for _ in range(min(self.system.horizon, _LONGEST_WALK)):
            is_safe = self.margin(points) >= 0
            points, held = points[is_safe], held[is_safe]
            visited.append(points)
            turning = rng.random(held.shape) < 0.05
            held = np.where(turning, rng.uniform(-1.5, 1.5, held.shape), held)
            points = self.step(points, self.system.to_controls(held))
        seen = np.vstack(visited)
        if len(seen) == 0:
            raise NoBackup("no episode starts with a margin of 0 or more")
        low, high = np.quantile(seen, [0.002, 0.998], axis=0)
        # Walks end early where the system is unstable, and so reach only part of the safe set.
        widths = np.maximum(high - low, 1e-3)
        around = [
            rng.uniform(low - k * widths, high + k * widths, (10**4, len(low))) for k in (0, 1)
        ]
        inside = [rows[self.margin(rows) >= 0][:_SAMPLES] for rows in around]
        return np.vstack([seen[rng.integers(len(seen), size=_SAMPLES // 2)], *inside])

    @functools.cached_property
    def scales(self) -> Array:
        """A usual size of each coordinate's changes."""
        return np.maximum(self.samples.std(axis=0), 1e-6)

    @functools.cached_property
    def units(self) -> Array:
        """The `scales`, followed by a usual size of each control."""
        return np.concatenate([self.scales, (self.high - self.low) / 2])

    @functools.cached_property
    def steering_coordinates(self) -> list[int]:
        """The coordinates that change the controls' effect by much, as a rotor's tilt does."""
        centre = np.median(self.samples, axis=0)
        middle = (self.low + self.high) / 2
        points = np.vstack([centre, centre + np.diag(self.scales)])
        usual, *moved = (self.linearised(at, middle)[1] / self.scales[:, None] for at in points)
        changes = [np.linalg.norm(effect - usual) for effect in moved]
        return np.flatnonzero(np.array(changes) > 0.05 * np.linalg.norm(usual)).tolist()
