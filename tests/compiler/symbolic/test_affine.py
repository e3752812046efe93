"""Each operation's affine form encloses its value, and is not much wider than it must be."""

import itertools

import intervals
import numpy as np
import pytest

from barrierbench.compiler.symbolic import floats
from barrierbench.compiler.symbolic.affine import Arithmetic, Form
from barrierbench.compiler.symbolic.graph import (
    ONE,
    OPERATIONS,
    UNSPECIFIED,
    ZERO,
    apply,
    in_order,
    variable,
)

X, Y = variable("x", 0), variable("y", 1)
CENTRES = [variable("centre", at) for at in range(2)]
ENTRIES = [variable("entry", at) for at in range(4)]
SMOOTH = "sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "atan", "asin", "acos"
SMOOTH += "expm1", "log1p", "log2", "log10", "sinh", "cosh"
CASES = 1


def clip(value, low, high):
    return apply("min", apply("max", value, low), high)


EXPRESSIONS = {
    **{name: apply(name, X + Y / 3) for name in (*SMOOTH, "neg", "abs", "floor", "round")},
    **{name: apply(name, X, Y) for name in ("sub", "mul", "div", "min", "max", "pow", "atan2")},
    **{name: apply(name, X, Y) for name in ("copysign", "hypot", "floordiv", "mod", "fmod")},
    "whole": apply("whole", apply("floor", X)),
    "unspecified": apply("where", X > 2, UNSPECIFIED, Y),
    "square": X * X,
    "clip": clip(3 * X - Y, -1, 0.5),
    "clip of a clip": apply("max", clip(clip(X, -1, 0.5), 0.7, 2), -3),
    "clip of a quotient": clip(Y / X, -1, 1),
    "choice": apply("where", (X < 0.2) & ~(Y <= X) | X.equals(Y), X * Y, 1 - X),
    **{f"clip of a {name}": clip(apply(name, X), -1, 1) for name in ("sqrt", "log", "asin")},
    "clip of a power": clip(apply("pow", X, Y), 0, 2),
    "larger than a root": apply("max", apply("sqrt", X), Y),
    "length": apply("sqrt", 2 * X * X + abs(Y)),
    "root of a clip": apply("sqrt", apply("max", X, 0)),
    "guard": apply("where", apply("isnan", X) | (X < 0), 0, apply("sqrt", X)),
}


def test_every_operation_is_tried():
    tried = {node.operation for node in in_order(EXPRESSIONS.values())}
    assert OPERATIONS.keys() - tried == {"sign_bit"}, "only proofs have that one"


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_a_form_encloses_its_value(name, rng):
    generators = [{X: ENTRIES[0], Y: ENTRIES[1]}, {X: ENTRIES[2], Y: ENTRIES[3]}]
    arithmetic = Arithmetic([X, Y], generators)
    inputs = {
        own: Form(centre, {own: ONE}, ZERO, abs(centre) + arithmetic.radii[own])
        for own, centre in zip((X, Y), CENTRES, strict=True)
    }
    (form,) = arithmetic.evaluate([EXPRESSIONS[name]], inputs)
    count = 20_000
    centres, scales = rng.normal(size=(2, count)), 10 ** rng.uniform(-9, 0.5, count)
    entries = rng.normal(size=(4, count)) * scales
    roots = [form.centre, arithmetic.loose(form), *arithmetic.ends(form)]
    roots += [arithmetic.image(form, own) for own in generators]
    given = dict(zip([*CENTRES, *ENTRIES], [*centres, *entries], strict=True))
    centre, loose, low, high, *moves = floats.evaluate(roots, given)

    values = []
    for s, t in itertools.product((-1, -0.6, 0, 0.3, 1), repeat=2):
        point = centres + s * entries[:2] + t * entries[2:]
        values += floats.evaluate([EXPRESSIONS[name]], {X: point[0], Y: point[1]})
        assert not (np.abs(values[-1] - centre - s * moves[0] - t * moves[1]) > loose).any()
        assert not ((values[-1] < low) | (values[-1] > high)).any()
        assert not (np.isnan(values[-1]) & np.isfinite(high - low)).any()
    if name in ("length", "root of a clip", "guard"):
        assert np.isfinite(high - low).all()
    is_small = (scales < 1e-3) & np.isfinite(values).all(axis=0)
    is_tight = high - low <= 1.1 * np.ptp(values, axis=0) + 1e-9
    assert is_small.mean() > 0.2
    assert is_tight[is_small].mean() > 0.97


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_a_form_encloses_its_value_over_the_whole_range_of_doubles(name, case):
    """Ends that are NaN claim nothing, and no control passes with them."""
    rng, count, expression = np.random.default_rng(case), 20_000, EXPRESSIONS[name]
    arithmetic = Arithmetic([X, Y], [{X: ENTRIES[0]}, {Y: ENTRIES[1]}])
    inputs = {
        node: Form(centre, {node: ONE}, ZERO, abs(centre) + arithmetic.radii[node])
        for node, centre in zip((X, Y), CENTRES, strict=True)
    }
    (form,) = arithmetic.evaluate([expression], inputs)
    centres, others = (intervals.doubles(rng, 2 * count).reshape(2, -1) for _ in range(2))
    shares = rng.choice([0, 1e-15, 1e-6, 0.1, 1], centres.shape)
    radii = np.abs(np.where(rng.random(centres.shape) < 0.3, others, shares * centres))
    for values in (centres, radii):
        is_bad = rng.random(values.shape) < 0.02
        values[is_bad] = rng.choice([np.nan, np.inf], is_bad.sum())
    centres *= rng.choice([-1, 1], centres.shape)
    given = dict(zip([*CENTRES, *ENTRIES[:2]], [*centres, *radii], strict=True))
    low, high = floats.evaluate(arithmetic.ends(form), given)
    assert np.isfinite([low, high]).all(axis=0).mean() > 0.05

    for _ in range(5):
        with np.errstate(all="ignore"):
            x, y = centres + rng.choice([-1, -0.5, 0, 0.3, 1], centres.shape) * radii
        (ran,) = floats.evaluate([expression], {X: x, Y: y})
        is_wrong = (
            (ran < low) | (ran > high) | (np.isnan(ran) & np.isfinite([low, high]).all(axis=0))
        )
        is_wrong &= ~(np.isnan(ran) & (x == 0) & ("quotient" in name))
        assert not is_wrong.any(), (x[is_wrong][0], y[is_wrong][0])
    for row in np.flatnonzero(np.isfinite([x, y, low, high]).all(axis=0))[:60]:
        point = {X: intervals.interval(x[row]), Y: intervals.interval(y[row])}
        (true,) = intervals.evaluate([expression], point)
        assert true is None or (true.b >= low[row] and true.a <= high[row]), (x[row], y[row])
