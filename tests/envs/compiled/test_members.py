"""Whatever a user sets on a system or writes in it is used everywhere, or is refused."""

import pickle

import numba
import numpy as np
import pytest
import quadrotor
from promises import Drone, Tank, episode

from barrierbench.algos.overrides import SafeActions, make_override
from barrierbench.bench.export.c import to_c
from barrierbench.common.inputs import InputError
from barrierbench.envs import make_system
from barrierbench.envs.adapters.gym_env import SystemEnv
from barrierbench.envs.compiled.roles import ARGUMENTS
from barrierbench.envs.tracing.traced import Traced


class AssignedLate(Drone):
    def __init__(self, **parameters):
        super().__init__(**parameters)
        self.floor, self.dt, self.barrier_lambda = 2.0, 0.2, 0.25


class AssignedEarly(Drone):
    def __init__(self, **parameters):
        self.floor, self.dt, self.barrier_lambda = 2.0, 0.2, 0.25
        super().__init__(**parameters)


class AssignedToTheClass(Drone):
    pass


AssignedToTheClass.floor, AssignedToTheClass.dt, AssignedToTheClass.barrier_lambda = 2.0, 0.2, 0.25


@pytest.mark.parametrize("kind", [AssignedLate, AssignedEarly, AssignedToTheClass])
def test_an_assignment_reaches_the_filter_the_proof_the_c_and_a_copy(kind):
    system = pickle.loads(pickle.dumps(kind()))
    infos = episode(SafeActions(SystemEnv(system), "bf-line"), [-1.0])
    assert 2 - 1e-6 <= min(info["state"][0] for info in infos) < 2.1
    assert "dt = 0.2, barrier_lambda = 0.25, floor = 2.0" in Traced(system).assumptions()[0]
    files = to_c(make_override("bf-single", system), None, {}, "bb")
    assert "BB_STEP_SECONDS 0.2" in files["controller.h"]
    assert "(1 - 0.25)" in files["controller.c"]


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("speed_limit", 10.0, r"Car\(speed_limit=…\)"),
        ("barrier_lambda", 0.1, r"Car\(barrier_lambda=…\)"),
        ("horizon", 7, r"Car\(horizon=…\)"),
        ("max_steering", 0.1, "follows from the parameters"),
        ("control_high", np.ones(2), "in __init__"),
        ("rollout_steps", 5, "in __init__"),
        ("barrier", lambda states: states[:, 0], "in a subclass"),
    ],
)
def test_an_assignment_to_a_system_in_use_is_refused_with_the_way_to_set_it(name, value, advice):
    car = make_system("car")
    make_override("bf-single", car)
    with pytest.raises(InputError, match=f"cannot assign to {name} .*{advice}"):
        setattr(car, name, value)
    car.speed_limit = car.speed_limit


def test_an_assignment_that_would_leave_the_limits_behind_is_refused():
    with pytest.raises(InputError, match="the limits may have been worked out from it"):
        quadrotor.Quadrotor().max_thrust = 20.0


def test_a_keyword_that_the_constructor_would_overwrite_is_refused():
    with pytest.raises(InputError, match="the value that was given would be ignored"):
        AssignedLate(floor=1.0)


@pytest.mark.parametrize("base", [Drone, Tank])
@pytest.mark.parametrize("rate", [0.0, -0.1, 1.5, np.nan])
def test_a_rate_outside_its_range_is_refused_for_every_kind_of_system(base, rate):
    with pytest.raises(InputError, match="barrier_lambda"):
        make_override("bf-single", type("Hasty", (base,), {"barrier_lambda": rate})())
    with pytest.raises(InputError, match="barrier_lambda"):
        base().barrier_lambda = rate


@pytest.mark.parametrize("role", ARGUMENTS)
@pytest.mark.parametrize("wrap", [lambda method: method, classmethod])
def test_a_method_among_functions_of_one_state_is_refused_with_the_way_to_rewrite_it(role, wrap):
    kind = type("Mixed", (Drone,), {role: wrap(lambda self, states: False)})
    with pytest.raises(InputError, match=rf"Mixed.{role} is a method.* static method {role}\(p, "):
        kind()


def test_functions_of_one_state_in_a_numpy_system_are_refused():
    kind = type("Mixed", (Tank,), {"step": staticmethod(lambda p, state, control: state)})
    with pytest.raises(InputError, match="subclass CompiledSystem"):
        make_override("bf-single", kind())


def test_a_mixin_may_bring_a_function():
    class HigherFloor:
        @staticmethod
        def margin(p, state):
            return state[0] - 2

    class Both(HigherFloor, Drone):
        pass

    assert Both().margin([[5.0, 0.0]]) == Both().barrier([[5.0, 0.0]]) == 3


FLOORS = np.array([1.0])
NESTED = (np.array([0.0]),)


class FromATable(Drone):
    def margin(p, state):
        return state[0] - FLOORS[0] - NESTED[0][0]


def test_each_system_keeps_the_global_arrays_that_it_found_at_its_first_use(monkeypatch):
    states = [[5.0, 0.0]]
    first = FromATable()
    assert first.margin(states) == 4
    FLOORS[0], NESTED[0][0] = 2.0, 0.5
    assert FromATable().margin(states) == FromATable().barrier(states) == 2.5
    # This kernel is compiled only now.
    assert first.barrier(states) == 4
    monkeypatch.setitem(globals(), "FLOORS", np.array([3.0]))
    assert FromATable().margin(states) == 1.5


def test_the_roles_of_a_second_parent_count():
    class Ending(Drone):
        def terminal(p, state):
            return state[0] < 0

    class Both(AssignedToTheClass, Ending):
        pass

    assert Both().advance([[-1.0, 0.0]], [[0.0]])[2].all()


class InPlaceTank(Tank):
    def step(self, states, controls):
        controls *= self.dt
        states += controls
        return states

    def margin(self, states):
        states -= 1
        return -states[:, 0]

    barrier = margin

    def advance(self, worlds, controls):
        moved = self.step(worlds, controls)
        return moved, moved[:, 0].copy(), np.zeros(len(worlds), bool)


class InPlaceDrone(Drone):
    @staticmethod
    @numba.njit
    def features(p, state):
        state[0] = 0.0
        return state

    def observe(p, world):
        world[0] /= 10
        return world


@pytest.mark.filterwarnings("ignore::barrierbench.common.inputs.Caution")
@pytest.mark.parametrize("name", ["bf-single", "bf-line", "bf-lag", "bf-optimal"])
def test_a_system_that_works_in_place_is_filtered_like_one_that_does_not(name):
    kind, like = InPlaceTank, Tank
    states = np.array([[1.05], [0.99], [0.0]])
    found, expected = (make_override(name, k()).decide(states, [[1.0]] * 3) for k in (kind, like))
    assert states.tolist() == [[1.05], [0.99], [0.0]]
    np.testing.assert_allclose(found.controls, expected.controls)
    assert found.guaranteed.tolist() == [False, True, True]
    levels = [episode(SafeActions(SystemEnv(k()), name), [1.0])[-1]["state"] for k in (kind, like)]
    np.testing.assert_allclose(*levels)


def test_a_compiled_role_cannot_change_the_state_that_it_is_shown():
    system, states = InPlaceDrone(), np.array([[5.0, 0.0]])
    assert system.observe(states).tolist() == [[0.5, 0.0]]
    assert system.features(states).tolist() == [[0.0, 0.0]]
    assert states.tolist() == [[5.0, 0.0]]
