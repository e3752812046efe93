"""A state refutes a barrier only if it fails on the running system, or in exact arithmetic."""

import contextlib
import dataclasses
import functools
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

_NEARBY, _DESCENTS = 200, 20


@dataclasses.dataclass(eq=False)
class Refuted(Exception):
    promise: str
    state: Sequence[float | Fraction]
    how: str
    is_exact: bool
    is_tiny: bool = False


class Examiner:
    def __init__(self, maths: Maths, samples: Array) -> None:
        """The `samples` are safe states. They fill in what a solver's state lacks."""
        self._maths = maths
        self._samples = samples
        self._system = maths.traced.system
        self._rng = np.random.default_rng(0)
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
        state = [
            model.get(coordinate, Fraction(usual))
            for coordinate, usual in zip(self._maths.state, self._samples[0], strict=True)
        ]
        if max(map(abs, state)) > 1e100:
            return
        # A solver likes the very edge of the safe set, from which rounding can fall outside.
        point = np.array(state, float)
        self.on_the_system(point[None])
        self.on_the_system(self._near(point, 1 + abs(point), -15))
        self.on_the_system(
            np.where(
                [coordinate in model for coordinate in self._maths.state], point, self._samples
            )
        )
        for rounded in dict.fromkeys(
            (tuple(map(Fraction, map(repr, point.tolist()))), tuple(state))
        ):
            self._exactly(rounded, model)

    def descend(self) -> None:
        """From the samples towards each promise's worst state, which is often in a corner."""
        self.on_the_system(self._samples)
        spread = self._samples.std(axis=0)
        with contextlib.suppress(*FAILURES):
            states = self._samples
            for _ in range(_DESCENTS):
                actions = self._system.to_actions(self._system.evasive(states))
                values = np.column_stack(
                    [*measure(self._system, states).values(), actions, -actions]
                )
                worst = states[np.unique(values.argmin(axis=0))]
                states = self.safe(
                    np.vstack([worst, *(self._near(bad, spread, -5) for bad in worst)])
                )
            self.on_the_system(states)

    def _near(self, state: Array, scale: Array, finest: int) -> Array:
        sizes = scale * 10 ** self._rng.uniform(finest, 0, (_NEARBY, 1))
        moves = self._rng.normal(size=sizes.shape) * (self._rng.random(sizes.shape) < 0.5)
        return state + sizes * moves

    def safe(self, states: Array) -> Array:
        barriers, _ = run(self._maths.traced, "barrier", states)
        return states[self._maths.in_domain(states) & (barriers[:, 0] >= 0)]

    def on_the_system(self, states: Array) -> None:
        # A state at which the system's own code raises is left to the solver.
        with contextlib.suppress(*FAILURES):
            states = self.safe(states)
            for promise, values in measure(self._system, states).items() if len(states) else ():
                worst = int(np.argmin(values))
                if np.isnan(values[worst]):
                    self._exactly(tuple(map(Fraction, states[worst])), {})
                if not values[worst] >= -ROUNDING:
                    miss = -values[worst]
                    how = "gives NaN" if np.isnan(miss) else f"misses by {miss:.3g}"
                    state = states[worst].tolist()
                    raise Refuted(promise, state, f"the running system {how}", is_exact=False)

    def _exactly(self, state: Sequence[Fraction], model: Model) -> None:
        maths = self._maths
        inputs = dict(zip(self._maths.state, state, strict=True))
        is_inside, barrier = exact.evaluate([maths.domain, maths.barrier], inputs)
        if is_inside is not True:
            return
        refuted = functools.partial(Refuted, state=state, is_exact=True)
        if isinstance(barrier, exact.Undefined):
            with contextlib.suppress(*FAILURES):
                if (
                    len(self.safe(np.array([state], float)))
                    and barrier.node.arguments
                    and _is_within_the_proof(barrier, state)
                ):
                    raise refuted(DEFINED, how=_failure(barrier))
        if not (isinstance(barrier, exact.Interval) and barrier.low >= 0):
            return
        promises, values = zip(*self._must_not_be_negative, strict=True)
        found = exact.evaluate([*maths.evasive, *maths.following, *values], inputs)
        for value in found:
            if isinstance(value, exact.Undefined) and _is_within_the_proof(value, state):
                raise refuted(DEFINED, how=_failure(value))
        for promise, value in zip(promises, found[-len(values) :], strict=True):
            if isinstance(value, exact.Interval) and value.high < 0:
                how = f"in exact arithmetic it misses by {-float(value.high):.3g}"
                raise refuted(promise, how=how, is_tiny=value.low > -ROUNDING)
        self._leaves_domain(inputs, model)

    def _leaves_domain(self, inputs: Model, model: Model) -> None:
        maths = self._maths
        middle = np.mean(self._system.limits, axis=0)
        control = [
            model.get(axis, Fraction(usual))
            for axis, usual in zip(maths.control, middle, strict=True)
        ]
        domain = maths.domain_at(maths.traced_moved)
        (barrier,) = real(*maths.as_traced("barrier", *maths.traced_moved))
        passes = real(barrier >= maths.barrier * maths.share) + maths.within_limits(maths.control)
        given = {**inputs, **dict(zip(maths.control, control, strict=True))}
        if domain.arguments and all(
            holds is True for holds in exact.evaluate([~domain, *passes], given)
        ):
            how = f"the control {list(map(float, control))} passes the gate, and leads out of it"
            raise Refuted(DOMAIN, list(inputs.values()), how, True)


def _is_within_the_proof(found: exact.Undefined, state: Sequence[Fraction]) -> bool:
    if found.node.operation == "whole":
        return max(map(abs, state)) <= LARGEST_STATE
    return found.node.value not in (np.inf, -np.inf)


def _failure(found: exact.Undefined) -> str:
    node = found.node
    if not node.arguments:
        return "in exact arithmetic a function raises an exception or gives NaN"
    if node.operation == "whole":
        return "an integer overflows" + (f" in {node.place}" if node.place else "")
    what = (
        "divides by zero" if node.operation == "div" else f"leaves the domain of {node.operation}"
    )
    return f"in exact arithmetic it {what}" + (f" in {node.place}" if node.place else "")
