import math
import pickle
import sys
from pathlib import Path

import boat
import boat_compiled
import numpy as np
import pytest
from support import overridden

from barrierbench.algos.overrides import make_override
from barrierbench.algos.overrides.search import brackets
from barrierbench.common.inputs import InputError
from barrierbench.envs import CompiledSystem, make_system


def braking(speed, limit):
    return min(max(-speed / 0.1, -limit), limit)


class Cart(CompiledSystem):
    """Only what is required. Its clock never rests, and it has no `settled`."""

    state_size, control_low, control_high = 3, (-1,), (1,)
    wall: float = 5

    def step(p, state, control):
        return state[0] + p.dt * state[1], state[1] + p.dt * control[0], state[2] + 1

    def margin(p, state):
        return p.wall - state[0]

    def evasive(p, state):
        return [braking(state[1], 1.0)]

    def reward(p, state, control):
        return state[0]

    def start(self, rng):
        return 0, 0, 0


def test_defaults_helpers_and_parameters():
    cart = Cart(wall=2)
    assert cart.barrier([[0, 1, 0], [0, -1, 0]]) == pytest.approx([2 - 0.55, 2])
    worlds, rewards, ended = cart.advance([[1, 2, 0]], [[1]])
    assert worlds.tolist() == [[1.2, 2.1, 1]]
    assert rewards == 1.2
    assert not ended
    assert pickle.loads(pickle.dumps(cart)).margin(cart.observe([[1, 0, 0]])) == 1
    with pytest.raises(InputError, match="did you mean 'wall'"):
        Cart(wal=1)


def test_systems_with_the_same_parameters_keep_their_own_kernels():
    class Other(Cart):
        def margin(p, state):
            return 7

    assert [system().barrier([[1, 0, 0]])[0] for system in (Cart, Other)] == [4, 7]


def halvings(speed):
    return 0 if abs(speed) < 1 else 1 + halvings(speed / 2)


def test_a_helper_may_print_and_call_itself(capsys):
    class Talking(Cart):
        def margin(p, state):
            print("at", state[0], np.ones(2))
            return halvings(state[1])

    assert Talking().margin([[3, 9, 0]]) == 4
    assert capsys.readouterr().out == "at 3.0 [1. 1.]\n"


@pytest.mark.parametrize(
    "power", [lambda n: 10**-n, lambda n: pow(10, -n), lambda n: np.power(np.array([10]), -n)[0]]
)
def test_an_integer_to_a_negative_power_is_an_error_and_not_zero(power):
    class Clearance(Cart):
        digits: int = 1

        def margin(p, state):
            return power(p.digits) - state[0]

    assert Clearance(digits=-2).margin([[0, 0, 0]]) == 100
    with pytest.raises(ValueError, match=r"test_compiled.py, line \d+: an integer to a negative"):
        Clearance().margin([[0, 0, 0]])


def opening(state):
    return len(open("file").read()) + state[0]  # noqa: PTH123


class Opening(Cart):
    def margin(p, state):
        return opening(state)


class Mistyped(Cart):
    def margin(p, state):
        return p.wal - state[0]


class PastTheEnd(Cart):
    def margin(p, state):
        return p.wall - state[3]


@pytest.mark.parametrize(
    ("kind", "text"), [(Opening, "len(open("), (Mistyped, "p.wal -"), (PastTheEnd, "state[3]")]
)
def test_what_cannot_compile_is_named_by_file_and_line(kind, text):
    lines = Path(__file__).read_text().splitlines()
    line = next(number for number, line in enumerate(lines, 1) if text in line)
    with pytest.raises(InputError, match=f"test_compiled.py, line {line}: cannot") as raised:
        kind().margin([[0, 0, 0]])
    assert len(str(raised.value)) < 400


def test_an_index_or_a_size_that_is_wrong_only_when_run_is_an_error():
    class Table(Cart):
        def margin(p, state):
            return np.ones(2)[int(state[0])] + state[int(state[1])]

    class Short(Cart):
        def step(p, state, control):
            return state[0], state[1]

    for state in ([2, 0, 0], [0, 3, 0]):
        with pytest.raises(IndexError):
            Table().margin([state])
    with pytest.raises(ValueError, match="step: it must give 3 numbers"):
        Short().step([[0, 0, 0]], [[0]])


@pytest.mark.slow
def test_the_switch_runs_it_as_python(monkeypatch):
    seen = []

    class Watched(Cart):
        horizon = rollout_steps = 50

        def margin(p, state):
            seen.append(state)
            return p.wall - math.fsum(state[:1])

    expected = make_override("bf-line", Cart())([[4.3, 1, 0]], [[1]])
    monkeypatch.setenv("BARRIERBENCH_PYTHON", "1")
    assert make_override("bf-line", Watched())([[4.3, 1, 0]], [[1]]) == pytest.approx(
        expected, 1e-3
    )
    assert (4.3, 1, 0) in seen


def test_under_the_switch_a_breakpoint_is_not_met_at_the_states_of_the_search(monkeypatch):
    monkeypatch.setenv("BARRIERBENCH_PYTHON", "1")
    system, called = boat_compiled.Boat(), []
    sys.setprofile(lambda frame, *_: called.append(frame.f_code))
    try:
        override = make_override("bf-single", system)
        before = called.count(boat_compiled.Boat.step.__code__)
        override([[1.0, 0.0]], [[0.5]])
    finally:
        sys.setprofile(None)
    assert before == 0 < called.count(boat_compiled.Boat.step.__code__)


def test_the_compiled_boat_is_the_numpy_one(rng):
    plain, compiled = boat.Boat(speed=2.5), boat_compiled.Boat(speed=2.5)
    states, controls = rng.uniform(-3.1, 3.1, (500, 2)), rng.uniform(-1, 1, (500, 1))
    np.testing.assert_allclose(compiled.barrier(states), plain.barrier(states), rtol=0, atol=1e-9)
    for ours, theirs in zip(*(b.advance(states, controls) for b in (compiled, plain)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)


def test_a_ladder_of_points_saves_calls_and_finds_the_same_boundary(rng, monkeypatch):
    system, calls = make_system("boat:Boat"), []
    states, nominal = overridden(system, rng, 30)
    override, usual = make_override("bf-line", system), system.barrier
    system.barrier = lambda states: calls.append(1) or usual(states)
    found, few = override(states, nominal), len(calls)
    monkeypatch.setattr(brackets, "_LADDER", np.zeros(1))
    np.testing.assert_allclose(override(states, nominal), found, atol=5e-4)
    assert few < len(calls) - few
