import itertools
import math
import re
import runpy
from fractions import Fraction
from typing import NamedTuple

import numba
import numpy as np
import pytest
from barriers import Cart
from hypothesis import given, settings
from hypothesis import strategies as st
from support import random_controls

from barrierbench.compiler.symbolic import exact
from barrierbench.compiler.symbolic.reals import real
from barrierbench.compiler.tracer.source import TraceError
from barrierbench.envs import make_system
from barrierbench.envs.compiled.translation import Translator
from barrierbench.envs.tracing.comparison import compare, require_agreement
from barrierbench.envs.tracing.traced import Traced

SYSTEMS = "double-integrator", "fixed-wing", "car", "boat_compiled:Boat", "quadrotor:Quadrotor"
SYSTEMS += "pendulum:Pendulum", "rover:Rover"
ROLES = "step", "margin", "evasive", "barrier", "features"


@pytest.fixture(scope="module", params=SYSTEMS)
def traced(request):
    return Traced(make_system(request.param))


@settings(max_examples=3)
@given(seed=st.integers(0, 2**32))
def test_the_graph_is_the_compiled_system(traced, seed):
    rng = np.random.default_rng(seed)
    states = traced.system.sample(rng, 500)
    compare(traced, ROLES, np.hstack([states, random_controls(traced.system, rng, 500)]))


def test_the_graph_is_the_compiled_system_at_its_branches_and_far_away(traced):
    probes = require_agreement(traced, ROLES)
    barriers = traced.system.barrier(probes.neighbours[:, : len(traced.state)])
    assert ((barriers >= 0) & (barriers < 1e-9)).any()
    assert ((barriers < 0) & (barriers > -1e-9)).any()


def test_the_graph_in_exact_arithmetic_is_the_compiled_system(traced, rng):
    states = traced.system.sample(rng, 5)
    for role in ("evasive", "margin"):
        roots = real(*traced.function(role).outputs)
        for state, ran in zip(states, getattr(traced.system, role)(states), strict=True):
            found = exact.evaluate(
                roots, dict(zip(traced.state, map(Fraction, state), strict=True))
            )
            assert [float(own.low) for own in found] == pytest.approx(np.ravel(ran), 1e-9)


class Banded(Cart):
    """Its margin is lower in a thin band, far from where episodes start."""

    drop: float = 0.0

    def margin(p, state):
        is_in_band = state[0] < -3000 and 777.0 < state[1] < 777.000001
        return p.wall - state[0] - (p.drop if is_in_band else 0.0)


class Pointed(Banded):
    def margin(p, state):
        return p.wall - state[0] - (p.drop if state[1] == -12.5 else 0.0)


class Edged(Banded):
    """Nothing branches, and only a thin layer at the edge of the safe set differs."""

    def margin(p, state):
        return p.wall - state[0] - p.drop * math.exp(-1e12 * Cart.barrier(p, state) ** 2)


@pytest.mark.parametrize("kind", [Banded, Pointed, Edged])
def test_a_graph_that_differs_where_no_episode_goes_is_noticed(kind):
    traced = Traced(kind())
    require_agreement(traced, ROLES)
    traced.system = kind(drop=0.001)
    with pytest.raises(TraceError, match=r"test_tracer.py, line \d+: .* the traced margin gives"):
        require_agreement(traced, ROLES)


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


def changes_its_argument(values):
    values[0] = 7.0


def shared(p, state):
    first = np.array(state)
    second, rows, view = first, [first], first[1:]
    changes_its_argument(second)
    view += 1.0
    for at, value in enumerate(first[:1]):
        first[at + 1] += value
    return first[0], rows[0][1]


def made_anew_in_a_long_loop(p, state):
    now = np.array(state)
    for _ in range(40):
        following = np.empty(2)
        following[0] = now[0] + p.dt * now[1]
        following[1] = 0.9 * now[1]
        now = following
    now[0] += 1.0
    return now[0], now[1]


@numba.njit("float64(float64)")
def doubled(value):
    return 2 * value


def divisions(p, state):
    x = state[0]
    return x // p.dt, x % p.dt, 1.0 * (int(x) // int(x - 1)), 1.0 * math.ceil(1 / (x - 1))


def last_digits(p, state):
    return math.expm1(1e-17 * state[0]) / 1e-17, np.floor(math.log10(1000 * state[0])), doubled(3)


def counted_by_floats(p, state):
    total = 0.0
    for _ in range(state[0] + 1.5):
        total += 1.0
    return (total,)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (shared, [7, 10]),
        (made_anew_in_a_long_loop, [4 - 2 * 0.9**40, 2 * 0.9**40]),
        (divisions, [9, 0.1, 0]),
        (last_digits, [1, 3, 6]),
        (counted_by_floats, [2]),
    ],
)
def test_the_graph_gives_what_numba_gives(function, expected):
    system = Cart()
    ran = Translator(True)(function)(system.record[0], (1.0, 2.0))
    assert ran[: len(expected)] == pytest.approx(expected)
    traced = Traced(system)
    graph = traced.trace(function, traced.state)
    assert graph.evaluate(np.array([[1.0, 2.0]]))[0].tolist() == pytest.approx(ran)


def of_parameters(p, state):
    time, steps = 0.0, 0
    while time < 0.8:
        time, steps = time + p.dt, steps + 1
    return int(0.3 / p.dt), 1.0 // p.dt, steps, (p.dt + 0.2 - 0.3) * 2**54, p.dt * 3 / p.dt


def test_over_the_real_numbers_the_parameters_have_the_values_that_run():
    traced = Traced(Cart())
    found = exact.evaluate(real(*traced.trace(of_parameters, traced.state).outputs), {})
    assert [float(value.low) for value in found] == pytest.approx([2, 9, 9, 1, 3])


def test_a_file_that_changed_after_its_import_is_refused(tmp_path):
    (file := tmp_path / "edited.py").write_text("def margin(p, state):\n    return 5 - state[0]\n")
    margin = runpy.run_path(str(file))["margin"]
    file.write_text("def margin(p, state):\n    return 4 - state[0]\n")
    traced = Traced(Cart())
    with pytest.raises(TraceError, match="has changed since it was imported"):
        traced.trace(margin, traced.state)


def unknown_function(p, state):
    return math.erf(state[0])  # here


def in_a_helper(p, state):
    return 1 + unknown_function(p, state)


def recursion(p, state):
    return recursion(p, state) if state[0] > 0 else 0.0  # here


def changed_under_one_of_two_names(p, state):
    first, other = np.array(state), np.array(state)
    second = first if state[0] > 0 else other
    second[0] = 1.0
    return first[0]  # here


def named_twice_late_in_a_long_loop(p, state):
    now, before, total = np.array(state), np.zeros(2), 0.0
    for _ in range(40):
        now[0] += 1.0
        total += now[0] - before[0]  # here
        before = now
    return total


def fraction_among_integers(p, state):
    ends = np.array([0, 0])
    ends[0] = state[0]  # here
    return ends[0]


def fraction_in_a_list_of_integers(p, state):
    ends = [0, 0]
    ends[0] = 0.5  # here
    return ends[0]


def negative_power(p, state):
    return 10**-p.horizon  # here


def negated_product_of_masks(p, state):
    mask = np.array(state) > 0
    return 1.0 * np.any(~(mask * mask))  # here


def sum_of_masks(p, state):
    values = np.array(state)
    return np.sum((values > 0) + (values > 1))  # here


def output_argument(p, state):
    values = np.array(state)
    np.sqrt(values, values)  # here
    return values[0]


def digits_to_round_to(p, state):
    return np.round(state[0], 1)  # here


LEVELS = np.array([1, 2], np.uint8)


def unsigned_difference(p, state):
    return LEVELS[0] - LEVELS[1]  # here


@numba.njit("int64(float64)")
def cut_off(value):
    return value


def declared_integer(p, state):
    return cut_off(state[0])  # here


def zipped_twice(p, state):
    pairs = zip(state, state)  # noqa: B905
    first = [a * b for a, b in pairs]
    return first + [a + b for a, b in pairs]  # here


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
        *(unknown_function, in_a_helper, recursion, sometimes_unset, catching),
        *(changed_under_one_of_two_names, named_twice_late_in_a_long_loop, zipped_twice),
        *(fraction_among_integers, fraction_in_a_list_of_integers, negative_power, sum_of_masks),
        negated_product_of_masks,
        *(output_argument, digits_to_round_to, unsigned_difference, declared_integer),
    ],
)
def test_what_cannot_be_traced_is_named_by_file_and_line(function):
    traced = Traced(Cart())
    with pytest.raises(TraceError) as caught:
        traced.trace(function, traced.state)
    file, line = re.match(r"(.*), line (\d+): cannot trace", str(caught.value)).groups()
    with open(file) as source:  # noqa: PTH123
        assert file == __file__ and source.readlines()[int(line) - 1].endswith("# here\n")
