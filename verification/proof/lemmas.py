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
_SCALES = [10**digits for digits in (1, 2, 3, 4, 6, 8, 12)]


class _Angle(NamedTuple):
    value: Any
    sine: Any
    cosine: Any


def against(atoms: Atoms, model: Model, known: list[Node]) -> list[Node]:
    """The simplest lemmas that this model breaks. None, if it is as good as a true state."""

    def broken(lemmas: Iterator[Node]) -> list[Node]:
        new = [lemma for lemma in dict.fromkeys(real(*lemmas)) if lemma not in known]
        return [
            lemma
            for lemma, holds in zip(new, exact.evaluate(new, model), strict=True)
            if holds is False
        ]

    linear, *others = kinds(atoms, model)
    return broken(linear) or next((found[:1] for found in map(broken, others) if found), [])


def kinds(atoms: Atoms, model: Model) -> list[Iterator[Node]]:
    """From the linear ones to those with the longest numbers."""
    linear = itertools.chain(_whole_numbers(atoms, model), _linear_bounds(atoms))
    return [linear, _order(atoms), _series(atoms), *(_tangents(atoms, model, s) for s in _SCALES)]


def _angles(atoms: Atoms) -> list[_Angle]:
    values = (atom.arguments[0] for atom in atoms.of("sin"))
    return [_Angle(x, atoms.polynomial(sin(x)), atoms.polynomial(cos(x))) for x in values]


def at_once(atoms: Atoms) -> Iterator[Node]:
    """Equal arguments give equal values, and a whole number near 0 is one of a few. These lemmas
    are linear, and their equations let the solver drop unknowns."""
    for whole in _wholes(atoms):
        yield any_of([whole <= -2, *(whole.equals(near) for near in (-1, 0, 1)), whole >= 2])
    for a, b in itertools.combinations(atoms.of(LOOP, "sin", "cos", "exp", "round"), 2):
        if (a.operation, a.detail) == (b.operation, b.detail) and not _reads_sign_bits(a):
            same = all_of(
                x.equals(y) for x, y in zip(a.arguments, b.arguments, strict=True) if x is not y
            )
            yield same.implies(a.value.equals(b.value))


def _reads_sign_bits(atom: Atom) -> bool:
    """Such a loop can give different results for 0.0 and −0.0, which are equal."""
    return atom.operation == LOOP and bool(atom.detail[0].operations() & {"sign_bit", "atan2"})


def _wholes(atoms: Atoms) -> list[Node]:
    floors = [atom.value for atom in atoms.of("floor", "round")]
    return floors + [a - b for a, b in itertools.combinations(floors, 2)]


def _whole_numbers(atoms: Atoms, model: Model) -> Iterator[Node]:
    wholes = _wholes(atoms)
    for whole, found in zip(wholes, exact.evaluate(wholes, model), strict=True):
        below = Fraction(math.floor(found.low))
        yield (whole <= below) | (whole >= below + 1)


def _linear_bounds(atoms: Atoms) -> Iterator[Node]:
    for x, sine, _ in _angles(atoms):
        for angle, value in ((x, sine), (-x, -sine)):
            yield (angle >= 0).implies((value <= angle) & (value >= -angle))
            yield ((angle >= 0) & (angle <= 2)).implies(5 * value >= 2 * angle)
    for atom in atoms.of("exp"):
        yield atom.value >= 1 + atom.arguments[0]


def _order(atoms: Atoms) -> Iterator[Node]:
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


def _same_order(a: Node, b: Node, of_a: Node, of_b: Node) -> Node:
    return apply("where", a < b, of_a < of_b, apply("where", b < a, of_b < of_a, of_a.equals(of_b)))


def _series(atoms: Atoms) -> Iterator[Node]:
    """Pythagoras' theorem, and Taylor's at 0 and from one argument to another."""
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
    """`error` bounds that of the sine and the cosine of `near`."""
    step = angle.value - near.value
    rest = step * step / 2 + (1 + abs(step)) * error
    for miss in (
        angle.sine - near.sine - step * near.cosine,
        angle.cosine - near.cosine + step * near.sine,
    ):
        yield miss <= rest
        yield -miss <= rest


def _tangents(atoms: Atoms, model: Model, scale: int) -> Iterator[Node]:
    """At a short fraction near the model's argument, since long ones slow the solver down."""

    def point_near(x: Node) -> Node:
        return constant(Fraction(round(exact.evaluate([x], model)[0].low * scale), scale))

    for angle in _angles(atoms):
        near = point_near(angle.value)
        fine = 10 * scale**2
        found = exact.evaluate([sin(near), cos(near)], {})
        if None not in found:
            sine, cosine = (outwards(bound, fine)[0] for bound in found)
            yield from _to_first_order(angle, _Angle(near, sine, cosine), Fraction(2, fine))
    for atom in atoms.of("exp"):
        step = atom.arguments[0] - (near := point_near(atom.arguments[0]))
        if (value := exact.evaluate([apply("exp", near)], {})[0]) is not None:
            low, high = outwards(value, 10 * scale**2)
            # Times a negative 1 + step, a bound that was rounded to below 0 would be positive.
            low = max(low, Fraction(0))
            yield (atom.value >= (1 + step) * low) & (atom.value * (1 - step) <= high)
