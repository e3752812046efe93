"""What the prover takes for true of sines, roots and the like, over the whole range of doubles."""

import itertools
import math
from fractions import Fraction

import intervals
import numpy as np
import pytest
from intervals import doubles, interval

from barrierbench.compiler.symbolic import exact, floats
from barrierbench.compiler.symbolic.definedness import is_defined, is_surely_nan
from barrierbench.compiler.symbolic.graph import apply, keeping_nan, variable
from barrierbench.compiler.symbolic.reals import real
from barrierbench.verification.proof import lemmas
from barrierbench.verification.proof.atoms import Atoms

CASES = 10
X, Y = variable("x", 0), variable("y", 1)
OF_BOTH = "sin", "exp", "floor"
OF_ONE = "cos", "round", "sqrt", "log", "atan", "asin", "acos"
TERMS = [
    *(apply(name, argument) for name in OF_BOTH for argument in (X, Y)),
    *(apply(name, X) for name in OF_ONE),
    *(apply(name, X, Y) for name in ("div", "atan2", "pow")),
]


def all_atoms():
    atoms = Atoms()
    for term in real(*TERMS):
        atoms.polynomial(term)
    return atoms


def true_values(atoms, x, y):
    """Outside its domain an atom may have any value, and the facts must allow that."""
    values = {X: interval(x), Y: interval(y)}
    for atom in atoms.found.values():
        arguments = intervals.evaluate(atom.arguments, values)
        found = intervals.operate(atom.operation, arguments)
        if found is None and atom.operation == "atan2":
            found = interval(0)
        is_outside = found is None and not any(argument is None for argument in arguments)
        values[atom.value] = interval(7) if is_outside else found
    return values


def claims_near(atoms, x, y):
    """The facts, and the lemmas that a solver's model at this point would get."""
    model = {atom.value: Fraction(x) for atom in atoms.found.values()}
    model |= {X: Fraction(x), Y: Fraction(y)}
    found = [*atoms.facts, *lemmas.at_once(atoms), *itertools.chain(*lemmas.kinds(atoms, model))]
    return real(*found)


def test_every_fact_and_lemma_holds_wherever_it_was_made(case):
    rng, atoms = np.random.default_rng(case), all_atoms()
    made_at = doubles(rng, 2)
    claims = claims_near(atoms, *made_at)
    for x, y in [made_at, *doubles(rng, 8).reshape(4, 2)]:
        found = intervals.evaluate(claims, true_values(atoms, x, y))
        assert False not in found, (made_at, x, y)
        assert found.count(True) > 100


def test_a_tangent_of_the_exponential_holds_far_below_where_it_touches():
    atoms = all_atoms()
    claims = claims_near(atoms, -110.0, -110.0)
    assert False not in intervals.evaluate(claims, true_values(atoms, -200.0, -120.0))


def test_an_angle_on_the_left_half_of_the_axis_may_have_either_sign():
    atoms = Atoms()
    angle = atoms.polynomial(apply("atan2", Y, X))
    for sign in (1, -1):
        values = {X: interval(-2), Y: interval(0), angle: sign * intervals.iv.pi}
        for atom in list(atoms.found.values())[1:]:
            arguments = intervals.evaluate(atom.arguments, values)
            values[atom.value] = intervals.operate(atom.operation, arguments)
        assert False not in intervals.evaluate(atoms.facts, values)


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.operation)
def test_exact_arithmetic_encloses_the_true_value(term, rng):
    known = 0
    for x, y in doubles(rng, 300).reshape(-1, 2):
        (found,) = exact.evaluate([term], {X: Fraction(x), Y: Fraction(y)})
        (true,) = intervals.evaluate([term], {X: interval(x), Y: interval(y)})
        if isinstance(found, exact.Interval) and true is not None:
            known += 1
            assert interval(found.low).a <= true.b, (x, y)
            assert true.a <= interval(found.high).b, (x, y)
    assert known > 15


ROOT = apply("sqrt", X)
WITH_NAN = [
    *(
        apply(name, first, second)
        for name in ("min", "max", "add", "mul", "copysign", "hypot", "pow")
        for other in (Y, math.inf, -math.inf, math.nan, 0.0)
        for first, second in ((ROOT, other), (other, ROOT))
    ),
    *(keeping_nan("min", *pair) for pair in ((ROOT, Y), (Y, ROOT), (math.inf, ROOT))),
    *(apply(name, ROOT) for name in ("floor", "exp", "log2", "asin")),
    apply("whole", apply("floor", ROOT)),
    apply("where", ROOT < Y, math.nan, Y),
    apply("where", apply("isnan", ROOT), Y, ROOT),
]


def test_what_is_called_nan_is_nan_and_what_is_called_defined_has_the_real_value():
    """A proof leaves out the states at which h is surely NaN, so none may be safe when it runs."""
    decided = set()
    for root, (x, y) in itertools.product(WITH_NAN, itertools.product((-4, 0, 0.25, 4), repeat=2)):
        (ran,) = floats.evaluate([root], {X: float(x), Y: float(y)})
        (over_reals,) = real(root)
        roots = [is_surely_nan(root), is_defined(over_reals), over_reals]
        is_nan, has_value, value = exact.evaluate(roots, {X: Fraction(x), Y: Fraction(y)})
        if is_nan is True:
            assert np.isnan(ran)
        if has_value is True and value is not None:
            assert float(value.low) == pytest.approx(ran)
        decided.add((is_nan is True, has_value is True))
    assert decided == {(True, False), (False, True), (False, False)}
