"""A state refutes a barrier only if it fails on the running system, or in exact arithmetic."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ....envs.symbolic import exact
from ....envs.symbolic.reals import at, real
from ....envs.system import ROUNDING, Array
from ..falsify import CONSTRAINT, LIMITS, MARGIN, measure
from .lemmas import Model
from .obligations import DEFINED, DOMAIN, Maths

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
        self._maths, self._samples, self._system = maths, samples, maths.traced.system
        self._rng = np.random.default_rng(0)
        limits = [
            own.arguments[1] - own.arguments[0]
            for own in maths.within_limits(maths.evasive)
            if own.arguments
        ]
        (slack,) = real(maths.next(maths.barrier) - maths.barrier * maths.share)
        self._must_not_be_negative = [
            *((LIMITS, own) for own in limits),
            (MARGIN, maths.margin),
            (CONSTRAINT, slack),
        ]

    def examine(self, model: Model) -> None:
        state = [
            model.get(own, Fraction(usual))
            for own, usual in zip(self._maths.state, self._samples[0], strict=True)
        ]
        if max(map(abs, state)) > 1e100:
            return
        # A solver likes the very edge of the safe set, from which rounding can fall outside.
        point = np.array(state, float)
        self.on_the_system(point[None])
        self.on_the_system(self._near(point, 1 + abs(point), -15))
        self.on_the_system(
            np.where([own in model for own in self._maths.state], point, self._samples)
        )
        for own in dict.fromkeys((tuple(map(Fraction, map(repr, point.tolist()))), tuple(state))):
            self._exactly(own, model)

    def descend(self) -> None:
        """From the samples towards each promise's worst state, which is often in a corner."""
        self.on_the_system(self._samples)
        spread = self._samples.std(axis=0)
        with contextlib.suppress(ValueError, AssertionError):
            states = self._samples
            for _ in range(_DESCENTS):
                actions = self._system.to_actions(self._system.evasive(states))
                values = np.column_stack(
                    [*measure(self._system, states).values(), actions, -actions]
                )
                worst = states[np.unique(values.argmin(axis=0))]
                states = self.safe(
                    np.vstack([worst, *(self._near(own, spread, -5) for own in worst)])
                )
            self.on_the_system(states)

    def _near(self, state: Array, scale: Array, finest: int) -> Array:
        sizes = scale * 10 ** self._rng.uniform(finest, 0, (_NEARBY, 1))
        moves = self._rng.normal(size=sizes.shape) * (self._rng.random(sizes.shape) < 0.5)
        return state + sizes * moves

    def safe(self, states: Array) -> Array:
        return states[self._maths.in_domain(states) & (self._system.barrier(states) >= 0)]

    def on_the_system(self, states: Array) -> None:
        # A rollout that does not settle raises, and such a state is not in the safe set.
        with contextlib.suppress(ValueError, AssertionError):
            states = self.safe(states)
            for promise, values in measure(self._system, states).items() if len(states) else ():
                worst = int(np.argmin(values))
                if np.isnan(values[worst]):
                    self._exactly(tuple(map(Fraction, states[worst])), {})
                if not values[worst] >= -ROUNDING:
                    how = (
                        "gives NaN"
                        if np.isnan(values[worst])
                        else f"misses by {-values[worst]:.3g}"
                    )
                    raise Refuted(
                        promise, states[worst].tolist(), f"the running system {how}", False
                    )

    def _exactly(self, state: Sequence[Fraction], model: Model) -> None:
        maths, inputs = self._maths, dict(zip(self._maths.state, state, strict=True))
        is_inside, barrier = exact.evaluate([maths.domain, maths.barrier], inputs)
        if is_inside is not True:
            return
        refuted = functools.partial(Refuted, state=state, is_exact=True)
        if isinstance(barrier, exact.Undefined):
            with contextlib.suppress(ValueError, AssertionError):
                if len(self.safe(np.array([state], float))) and barrier.node.arguments:
                    raise refuted(DEFINED, how=_failure(barrier))
        if not (isinstance(barrier, exact.Interval) and barrier.low >= 0):
            return
        promises, values = zip(*self._must_not_be_negative, strict=True)
        found = exact.evaluate([*maths.evasive, *maths.following, *values], inputs)
        for own in found:
            if isinstance(own, exact.Undefined) and own.node.value not in (np.inf, -np.inf):
                raise refuted(DEFINED, how=_failure(own))
        for promise, own in zip(promises, found[-len(values) :], strict=True):
            if isinstance(own, exact.Interval) and own.high < 0:
                how = f"in exact arithmetic it misses by {-float(own.high):.3g}"
                raise refuted(promise, how=how, is_tiny=own.low > -ROUNDING)
        self._leaves_domain(inputs, model)

    def _leaves_domain(self, inputs: Model, model: Model) -> None:
        maths = self._maths
        middle = np.mean(self._system.limits, axis=0)
        control = [
            model.get(own, Fraction(usual))
            for own, usual in zip(maths.control, middle, strict=True)
        ]
        domain, barrier = at([maths.domain, maths.barrier], maths.state, maths.moved)
        passes = real(barrier >= maths.barrier * maths.share) + maths.within_limits(maths.control)
        given = {**inputs, **dict(zip(maths.control, control, strict=True))}
        if domain.arguments and all(
            own is True for own in exact.evaluate([~domain, *passes], given)
        ):
            how = f"the control {list(map(float, control))} passes the gate, and leads out of it"
            raise Refuted(DOMAIN, list(inputs.values()), how, True)


def _failure(found: exact.Undefined) -> str:
    node = found.node
    if not node.arguments:
        return "in exact arithmetic a function raises an exception or gives NaN"
    what = (
        "divides by zero" if node.operation == "div" else f"leaves the domain of {node.operation}"
    )
    return f"in exact arithmetic it {what}" + (f" in {node.place}" if node.place else "")
