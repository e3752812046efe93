"""A state refutes a barrier only if it fails on the running system, or in exact arithmetic."""

import contextlib
import dataclasses
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ...compiler.symbolic import exact
from ...compiler.symbolic.reals import real
from ...envs.system import ROUNDING, Array
from ...envs.tracing.comparison import FAILURES, run
from ..falsify import CONSTRAINT, LIMITS, MARGIN, measure
from .lemmas import Model
from .obligations import DEFINED, DOMAIN, LARGEST_STATE, Maths

_NEARBY = 200
"""How many random states are tried around a suspicious one."""
_DESCENTS = 20


@dataclasses.dataclass(eq=False)
class Refuted(Exception):
    """A state at which a promise fails. It is raised, to end the proof."""

    promise: str
    state: Sequence[float | Fraction]
    how: str
    is_exact: bool
    """Whether it fails in exact arithmetic, as opposed to on the running system."""
    is_tiny: bool = False
    """Whether it misses by less than a check of the running system forgives."""


class Examiner:
    """Tries states on the system, and raises `Refuted` at the first that breaks a promise."""

    def __init__(self, maths: Maths, samples: Array) -> None:
        """The `samples` are safe states. They fill in what a solver's state lacks."""
        self._maths = maths
        self._samples = samples
        self._system = maths.traced.system
        self._rng = np.random.default_rng(0)
        # Each limit is a test a ≤ b, which leaves the room b − a. A constant test needs no trying.
        limits = [
            test.arguments[1] - test.arguments[0]
            for test in maths.within_limits(maths.evasive)
            if test.arguments
        ]
        (slack,) = real(maths.next("barrier") - maths.barrier * maths.share)
        self._must_not_be_negative = [
            *((LIMITS, room) for room in limits),
            (MARGIN, maths.margin),
            (CONSTRAINT, slack),
        ]

    def examine(self, model: Model) -> None:
        """Tries the state that the solver has proposed, and others like it."""
        coordinates = self._maths.state
        state = [
            model.get(coordinate, Fraction(usual))
            for coordinate, usual in zip(coordinates, self._samples[0], strict=True)
        ]
        if max(map(abs, state)) > 1e100:
            return
        point = np.array(state, float)
        self.on_the_system(point[None])
        # A solver likes the very edge of the safe set, from which rounding can fall outside.
        self.on_the_system(self._near(point, 1 + abs(point), -15))
        # The coordinates that the goal leaves free may have any value, so each sample's are tried.
        is_given = [coordinate in model for coordinate in coordinates]
        self.on_the_system(np.where(is_given, point, self._samples))

        # A state in short decimals is easier to report, so that goes first.
        in_decimals = [Fraction(repr(value)) for value in point.tolist()]
        self._exactly(tuple(in_decimals), model)
        if state != in_decimals:
            self._exactly(tuple(state), model)

    def descend(self) -> None:
        """Moves from the samples towards each promise's worst state, which is often in a corner."""
        self.on_the_system(self._samples)
        std = self._samples.std(axis=0)
        with contextlib.suppress(*FAILURES):
            states = self._samples
            for _ in range(_DESCENTS):
                actions = self._system.to_actions(self._system.evasive(states))
                promises = measure(self._system, states).values()
                # The lowest and highest action on each axis are followed too.
                values = np.column_stack([*promises, actions, -actions])
                worst = states[np.unique(values.argmin(axis=0))]
                neighbours = [self._near(state, std, -5) for state in worst]
                states = self.safe(np.vstack([worst, *neighbours]))
            self.on_the_system(states)

    def _near(self, state: Array, scale: Array, finest: int) -> Array:
        """Returns random states around this one, at distances from 10^finest to 1 times `scale`."""
        sizes = scale * 10 ** self._rng.uniform(finest, 0, (_NEARBY, 1))
        moves = self._rng.normal(size=sizes.shape) * (self._rng.random(sizes.shape) < 0.5)
        return state + sizes * moves

    def safe(self, states: Array) -> Array:
        """Returns those of the states that are in the domain and have h ≥ 0."""
        barriers, _ = run(self._maths.traced, "barrier", states)
        return states[self._maths.in_domain(states) & (barriers[:, 0] >= 0)]

    def on_the_system(self, states: Array) -> None:
        """Tries the safe ones among these states on the running code."""
        # A state at which the system's own code raises is left to the solver.
        with contextlib.suppress(*FAILURES):
            states = self.safe(states)
            if len(states) == 0:
                return
            for promise, values in measure(self._system, states).items():
                worst = int(np.argmin(values))
                if values[worst] >= -ROUNDING:
                    continue
                if np.isnan(values[worst]):
                    # Exact arithmetic may be able to name the operation that has failed.
                    self._exactly(tuple(map(Fraction, states[worst])), {})
                    how = "the running system gives NaN"
                else:
                    how = f"the running system misses by {-values[worst]:.3g}"
                raise Refuted(promise, states[worst].tolist(), how, is_exact=False)

    def _exactly(self, state: Sequence[Fraction], model: Model) -> None:
        """Tries one state in exact arithmetic."""
        maths = self._maths
        inputs = dict(zip(maths.state, state, strict=True))
        is_inside, barrier = exact.evaluate([maths.domain, maths.barrier], inputs)
        if is_inside is not True:
            return
        if isinstance(barrier, exact.Undefined):
            # That is a fault only where the running code takes the state for a safe one.
            with contextlib.suppress(*FAILURES):
                looks_safe = len(self.safe(np.array([state], float))) > 0
                if looks_safe and barrier.node.arguments and _is_within_the_proof(barrier, state):
                    raise Refuted(DEFINED, state, _failure(barrier), is_exact=True)
        if not (isinstance(barrier, exact.Interval) and barrier.low >= 0):
            return

        promises, nodes = zip(*self._must_not_be_negative, strict=True)
        found = exact.evaluate([*maths.evasive, *maths.following, *nodes], inputs)
        for value in found:
            if isinstance(value, exact.Undefined) and _is_within_the_proof(value, state):
                raise Refuted(DEFINED, state, _failure(value), is_exact=True)
        for promise, value in zip(promises, found[-len(nodes) :], strict=True):
            if isinstance(value, exact.Interval) and value.high < 0:
                how = f"in exact arithmetic it misses by {-float(value.high):.3g}"
                raise Refuted(promise, state, how, is_exact=True, is_tiny=value.low > -ROUNDING)
        self._try_to_leave_domain(inputs, model)

    def _try_to_leave_domain(self, inputs: Model, model: Model) -> None:
        """Tries whether the solver's control passes the gate, and yet leads out of the domain."""
        maths = self._maths
        stays_in_domain = maths.domain_at(maths.traced_moved)
        if not stays_in_domain.arguments:
            return
        middle = np.mean(self._system.limits, axis=0)
        control = [
            model.get(axis, Fraction(usual))
            for axis, usual in zip(maths.control, middle, strict=True)
        ]
        (barrier,) = real(*maths.as_traced("barrier", *maths.traced_moved))
        passes = real(barrier >= maths.barrier * maths.share) + maths.within_limits(maths.control)
        given = {**inputs, **dict(zip(maths.control, control, strict=True))}
        if exact.all_hold([~stays_in_domain, *passes], given):
            how = f"the control {list(map(float, control))} passes the gate, and leads out of it"
            raise Refuted(DOMAIN, list(inputs.values()), how, is_exact=True)


def _is_within_the_proof(found: exact.Undefined, state: Sequence[Fraction]) -> bool:
    """Whether the failure counts. Infinities do not, nor does overflow at a huge state."""
    if found.node.operation == "whole":
        return max(map(abs, state)) <= LARGEST_STATE
    return found.node.value not in (np.inf, -np.inf)


def _failure(found: exact.Undefined) -> str:
    """Says in words why the value is undefined."""
    node = found.node
    if not node.arguments:
        return "in exact arithmetic a function raises an exception or gives NaN"
    place = f" in {node.place}" if node.place else ""
    if node.operation == "whole":
        return f"an integer overflows{place}"
    if node.operation == "div":
        return f"in exact arithmetic it divides by zero{place}"
    return f"in exact arithmetic it leaves the domain of {node.operation}{place}"
