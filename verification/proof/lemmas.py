"""True statements about atoms. The solver gets only those that rule out a state that it proposed.

Given all at once, they would slow it down by orders of magnitude.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from ...compiler.symbolic import exact
from ...compiler.symbolic.graph import LOOP, Node, all_of, any_of, apply, constant
from ...compiler.symbolic.reals import real
from .atoms import Atom, Atoms, cos, outwards, sin

Model = Mapping[Node, Fraction]
"""The solver's word for the values that it proposes for the unknowns."""
_SCALES = [10**digits for digits in (1, 2, 3, 4, 6, 8, 12)]


class _Angle(NamedTuple):
    value: Any
    sine: Any
    cosine: Any


def against(atoms: Atoms, model: Model, learned: list[Node]) -> list[Node]:
    """Returns the simplest new lemmas that the model breaks, or none if it breaks none."""

    def broken(lemmas: Iterator[Node]) -> list[Node]:
        new = [lemma for lemma in dict.fromkeys(real(*lemmas)) if lemma not in learned]
        truths = exact.evaluate(new, model)
        return [lemma for lemma, holds in zip(new, truths, strict=True) if holds is False]

    # Linear lemmas cost the solver little, so it gets them all. Of any other kind it gets one.
    linear, *others = kinds(atoms, model)
    found = broken(linear)
    if found:
        return found
    for lemmas in others:
        found = broken(lemmas)
        if found:
            return found[:1]
    return []


def kinds(atoms: Atoms, model: Model) -> list[Iterator[Node]]:
    """Returns all lemmas in groups, from the linear ones to those with the longest numbers."""
    linear = itertools.chain(_whole_numbers(atoms, model), _linear_bounds(atoms))
    tangents = [_tangents(atoms, model, scale) for scale in _SCALES]
    return [linear, _order(atoms), _series(atoms), *tangents]


def _angles(atoms: Atoms) -> list[_Angle]:
    values = (atom.arguments[0] for atom in atoms.of("sin"))
    return [_Angle(x, atoms.polynomial(sin(x)), atoms.polynomial(cos(x))) for x in values]


def at_once(atoms: Atoms) -> Iterator[Node]:
    """Yields the lemmas that the solver gets from the start.

    They say that a whole number near 0 is one of a few, and that equal arguments give equal values.
    They are linear, and their equations let the solver drop unknowns.
    """
    for whole in _wholes(atoms):
        yield any_of([whole <= -2, *(whole.equals(near) for near in (-1, 0, 1)), whole >= 2])
    for a, b in itertools.combinations(atoms.of(LOOP, "sin", "cos", "exp", "round"), 2):
        if (a.operation, a.detail) == (b.operation, b.detail) and not _reads_sign_bits(a):
            pairs = zip(a.arguments, b.arguments, strict=True)
            same = all_of(x.equals(y) for x, y in pairs if x is not y)
            yield same.implies(a.value.equals(b.value))


def _reads_sign_bits(atom: Atom) -> bool:
    """Whether it is a loop that may give different results for 0.0 and −0.0, which are equal."""
    return atom.operation == LOOP and bool(atom.detail[0].operations() & {"sign_bit", "atan2"})


def _wholes(atoms: Atoms) -> list[Node]:
    """Returns the values that are whole numbers: the rounded ones, and their differences."""
    floors = [atom.value for atom in atoms.of("floor", "round")]
    return floors + [a - b for a, b in itertools.combinations(floors, 2)]


def _whole_numbers(atoms: Atoms, model: Model) -> Iterator[Node]:
    """Yields that each whole number is not strictly between the two around the model's value."""
    wholes = _wholes(atoms)
    for whole, found in zip(wholes, exact.evaluate(wholes, model), strict=True):
        below = Fraction(math.floor(found.low))
        yield (whole <= below) | (whole >= below + 1)


def _linear_bounds(atoms: Atoms) -> Iterator[Node]:
    """Yields |sin x| ≤ |x|, sin x ≥ 2x / 5 from 0 to 2, and exp x ≥ 1 + x."""
    for x, sine, _ in _angles(atoms):
        for angle, value in ((x, sine), (-x, -sine)):
            yield (angle >= 0).implies((value <= angle) & (value >= -angle))
            yield ((angle >= 0) & (angle <= 2)).implies(5 * value >= 2 * angle)
    for atom in atoms.of("exp"):
        yield atom.value >= 1 + atom.arguments[0]


def _order(atoms: Atoms) -> Iterator[Node]:
    """Yields that sin, cos and exp keep or reverse the order of two arguments."""
    for a, b in itertools.combinations(_angles(atoms), 2):
        for other in (b, _Angle(-b.value, -b.sine, b.cosine)):
            # The sine rises within ±π/2.
            rises = all_of((abs(angle.value) <= 4) & (angle.cosine >= 0) for angle in (a, other))
            yield rises.implies(_same_order(a.value, other.value, a.sine, other.sine))
        # The cosine falls from 0 to π.
        falls = all_of(
            (abs(angle.value) <= 4) & _same_sign(angle.value, angle.sine) for angle in (a, b)
        )
        yield falls.implies(_same_order(abs(a.value), abs(b.value), b.cosine, a.cosine))
    for first, second in itertools.combinations(atoms.of("exp"), 2):
        yield _same_order(first.arguments[0], second.arguments[0], first.value, second.value)


def _same_sign(a: Node, b: Node) -> Node:
    return ((a >= 0) & (b >= 0)) | ((a <= 0) & (b <= 0))


def _same_order(a: Node, b: Node, f_a: Node, f_b: Node) -> Node:
    """Returns the test that f(a) compares with f(b) as a does with b."""
    unless_less = apply("where", b < a, f_b < f_a, f_a.equals(f_b))
    return apply("where", a < b, f_a < f_b, unless_less)


def _series(atoms: Atoms) -> Iterator[Node]:
    """Yields Pythagoras' theorem, and Taylor's at 0 and from one argument to another."""
    angles = _angles(atoms)
    for x, sine, cosine in angles:
        yield cosine >= 1 - x * x / 2
        yield sine * sine + cosine * cosine <= 1
        yield sine * sine + cosine * cosine >= 1
    for x, sine, cosine in angles:
        square = x * x
        yield x * sine >= square * (1 - square / 6)
        yield x * sine <= square * (1 - square / 6 + square * square / 120)
        yield cosine <= 1 - square / 2 + square * square / 24
    for atom in atoms.of("exp"):
        yield atom.value * (1 - atom.arguments[0]) <= 1
    for first, second in itertools.permutations(atoms.of("exp"), 2):
        yield first.value >= second.value * (1 + first.arguments[0] - second.arguments[0])
    for angle, near in itertools.permutations(angles, 2):
        yield from _to_first_order(angle, near, Fraction(0))


def _to_first_order(angle: _Angle, near: _Angle, error: Fraction) -> Iterator[Node]:
    """Yields Taylor's theorem at `near`, whose sine and cosine are known to within `error`."""
    step = angle.value - near.value
    remainder = step * step / 2 + (1 + abs(step)) * error
    for miss in (
        angle.sine - near.sine - step * near.cosine,
        angle.cosine - near.cosine + step * near.sine,
    ):
        yield miss <= remainder
        yield -miss <= remainder


def _tangents(atoms: Atoms, model: Model, scale: int) -> Iterator[Node]:
    """Yields bounds by the tangent near each of the model's arguments.

    The point is a multiple of 1 / scale, since long fractions slow the solver down.
    """
    denominator = 10 * scale**2

    def point_near(x: Node) -> Node:
        (found,) = exact.evaluate([x], model)
        return constant(Fraction(round(found.low * scale), scale))

    for angle in _angles(atoms):
        near = point_near(angle.value)
        found = exact.evaluate([sin(near), cos(near)], {})
        if None not in found:
            sine, cosine = (outwards(bound, denominator)[0] for bound in found)
            yield from _to_first_order(angle, _Angle(near, sine, cosine), Fraction(2, denominator))
    for atom in atoms.of("exp"):
        near = point_near(atom.arguments[0])
        step = atom.arguments[0] - near
        (value,) = exact.evaluate([apply("exp", near)], {})
        if value is not None:
            low, high = outwards(value, denominator)
            # Times a negative 1 + step, a bound that was rounded to below 0 would be positive.
            low = max(low, Fraction(0))
            yield (atom.value >= (1 + step) * low) & (atom.value * (1 - step) <= high)
