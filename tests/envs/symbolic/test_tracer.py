import itertools
import math
import re
from fractions import Fraction
from typing import NamedTuple

import numba
import numpy as np
import pytest
from barriers import Cart
from hypothesis import given, settings
from hypothesis import strategies as st

from barrierbench.envs import make_system
from barrierbench.envs.symbolic import exact
from barrierbench.envs.symbolic.reals import real
from barrierbench.envs.symbolic.traced import Traced
from barrierbench.envs.symbolic.tracer.source import TraceError

SYSTEMS = "double-integrator", "fixed-wing", "car", "boat_compiled:Boat", "quadrotor:Quadrotor"
SYSTEMS += "pendulum:Pendulum", "rover:Rover"
ROLES = "step", "margin", "evasive", "barrier", "features"


@pytest.fixture(scope="module", params=SYSTEMS)
def traced(request):
    return Traced(make_system(request.param))


@settings(max_examples=3)
@given(seed=st.integers(0, 2**32))
def test_the_graph_is_the_compiled_system(traced, seed):
    traced.compare(traced.system.sample(np.random.default_rng(seed), 500), ROLES)


def test_so_is_the_graph_in_exact_arithmetic(traced, rng):
    states = traced.system.sample(rng, 5)
    for role in ("evasive", "margin"):
        roots = real(*traced.function(role).outputs)
        for state, ran in zip(states, getattr(traced.system, role)(states), strict=True):
            found = exact.evaluate(
                roots, dict(zip(traced.state, map(Fraction, state), strict=True))
            )
            assert [float(own.low) for own in found] == pytest.approx(np.ravel(ran), 1e-9)


def test_a_graph_that_differs_is_noticed(rng):
    traced = Traced(Cart())
    traced.system = Cart(wall=5.001)
    with pytest.raises(TraceError, match="the traced margin gives"):
        traced.compare(rng.random((3, 2)), ROLES)


class Pair(NamedTuple):
    low: float
    high: float


GAINS = np.array([[1.0, -2.0], [0.5, 3.0]])


def clamp(value, limits=(-1.0, 1.0)):
    if value < limits[0]:
        return limits[0]
    return limits[1] if value > limits[1] else value


def branches(p, state):
    x, y = state
    if x > 1 and not y > 2:
        x += p.wall
    elif -1 < x <= y or y == 0:
        return clamp(x * y), 0.0
    return clamp(x, limits=Pair(-2.0, high=y * y)), float(x > y)


def unrolled(p, state):
    total = 0.0
    for index, gain in enumerate((1.0, 2.0, 3.0, 4.0)):
        if gain < state[0]:
            continue
        if total > abs(state[1]):
            break
        total += gain * index
    return (total,)


def loops(p, state):
    x, count = abs(state[0]), 0
    while x > 0.3:
        x, count = x / 2, count + 1
        for step in range(100):
            if step * 0.1 > x + abs(state[1]):
                break
            if step > 30:
                return -1.0, x
    for _ in range(int(abs(state[1]))):
        x += p.dt
    return float(count), x


def arrays(p, state):
    moved = GAINS @ np.array(state)
    moved[0] = moved.sum() + np.linalg.norm(moved)
    parts = [value * 2 for value in state]
    parts.append(state[int(state[0] > 0)])
    return (*np.clip(moved, -3, 3), min(parts), max(*parts), sum(parts), GAINS[1, 0])


def arithmetic(p, state):
    x, y = state
    return x // 0.7, x % -0.3, x**3, abs(y) ** 1.5, y**-2, round(x), math.ceil(y), math.fmod(x, y)


def functions(p, state):
    x, y = state
    return (
        *(math.tan(x), np.tanh(y), math.atan2(y, x), math.asin(x / 5), np.arccos(y / 5)),
        *(math.hypot(x, y), math.copysign(2, y), np.sign(x), math.log10(x * x), math.cosh(y)),
        *(math.radians(x), float(math.isfinite(x)), float(math.isnan(y)), math.expm1(x)),
    )


@pytest.mark.parametrize("function", [branches, unrolled, loops, arrays, arithmetic, functions])
def test_plain_python_is_read_as_it_runs(function, rng):
    system, states = Cart(), rng.uniform(-4, 4, (200, 2))
    traced = Traced(system)
    graph = traced.trace(function, traced.state)
    ran = np.array([function(system, tuple(state.tolist())) for state in states])
    np.testing.assert_allclose(graph.evaluate(states), ran, 1e-12, 1e-12)
    for state, expected in zip(states[:20], ran, strict=False):
        inputs = dict(zip(traced.state, map(Fraction, state), strict=True))
        found = exact.evaluate(real(*graph.outputs), inputs)
        assert [float(own.low) for own in found] == pytest.approx(expected, 1e-9)


def extremes(p, state):
    x, y = state
    both = np.array(state)
    return (
        *(min(x, y), max(x, y), np.minimum(x, y), np.maximum(x, y), np.minimum(1.0, y)),
        *(np.min(both), both.max(), np.sign(x), np.clip(both, -1.0, 1.0)[0]),
    )


def test_a_nan_is_kept_or_dropped_as_in_the_compiled_code():
    states = np.array(list(itertools.product((np.nan, np.inf, -np.inf, 0.0, 2.0, -0.5), repeat=2)))
    traced, compiled = Traced(Cart()), numba.njit(extremes)
    ran = [compiled(0, tuple(state)) for state in states]
    np.testing.assert_array_equal(traced.trace(extremes, traced.state).evaluate(states), ran)


def unknown_function(p, state):
    return math.erf(state[0])  # here


def in_a_helper(p, state):
    return 1 + unknown_function(p, state)


def recursion(p, state):
    return recursion(p, state) if state[0] > 0 else 0.0  # here


def aliased(p, state):
    first = np.array(state)
    second = first
    second[0] = 1.0  # here
    return first[0]


def changes_its_argument(values):
    values[0] = 0.0  # here


def changed_by_a_helper(p, state):
    values = np.array(state)
    changes_its_argument(values)
    return values[0]


def sometimes_unset(p, state):
    if state[0] > 0:
        found = 1.0
    return found  # here


def catching(p, state):
    try:  # here
        return state[0]
    except ValueError:
        return 0.0


@pytest.mark.parametrize(
    "function",
    [
        *(unknown_function, in_a_helper, recursion, aliased),
        *(changed_by_a_helper, sometimes_unset, catching),
    ],
)
def test_what_cannot_be_traced_is_named_by_file_and_line(function):
    traced = Traced(Cart())
    with pytest.raises(TraceError) as caught:
        traced.trace(function, traced.state)
    file, line = re.match(r"(.*), line (\d+): cannot trace", str(caught.value)).groups()
    with open(file) as source:  # noqa: PTH123
        assert file == __file__ and source.readlines()[int(line) - 1].endswith("# here\n")
