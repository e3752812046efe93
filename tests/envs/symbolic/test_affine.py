"""Each operation's affine form encloses its value, and is not much wider than it must be."""

import itertools

import numpy as np
import pytest

from barrierbench.envs.symbolic import floats
from barrierbench.envs.symbolic.affine import Arithmetic, Form
from barrierbench.envs.symbolic.graph import ONE, OPERATIONS, ZERO, apply, in_order, variable

X, Y = variable("x", 0), variable("y", 1)
CENTRES = [variable("centre", at) for at in range(2)]
ENTRIES = [variable("entry", at) for at in range(4)]
SMOOTH = "sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "atan", "asin", "acos"


def clip(value, low, high):
    return apply("min", apply("max", value, low), high)


EXPRESSIONS = {
    **{name: apply(name, X + Y / 3) for name in (*SMOOTH, "neg", "abs", "floor", "round")},
    **{name: apply(name, X, Y) for name in ("sub", "mul", "div", "min", "max", "pow", "atan2")},
    "copysign": apply("copysign", X, Y),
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
    assert {node.operation for node in in_order(EXPRESSIONS.values())} >= OPERATIONS.keys()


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
    assert is_small.mean() > 0.2 and is_tight[is_small].mean() > 0.97
