import copy

import gymnasium
import numpy as np
import pytest
from boat import Boat
from plugins import InNumPy
from support import OVERRIDES, overridden, random_controls, safe_states

from barrierbench.algos.gap import grid_distances
from barrierbench.algos.overrides import SafeActions, make_override
from barrierbench.envs import TOLERANCE, make_env, make_system, make_vector_env

COUNT = 16


def hostile_actions(rng, step, constant):
    """Four rows each: random, constant, bang-bang, and now and then not finite."""
    actions = rng.uniform(-1.5, 1.5, constant.shape)
    actions[4:8] = constant[4:8]
    actions[8:12] = constant[8:12] * (-1) ** (step // np.array([[1], [5], [20], [80]]))
    if step % 3 == 0:
        actions[12:, 0] = np.nan, np.inf, -np.inf, 1e300
    return actions


def violations(env, rng, steps):
    constant = rng.choice([-1.0, 1.0], env.action_space.shape)
    env.reset(seed=0)
    total = np.zeros(COUNT)
    for step in range(steps):
        observations, rewards, _, _, info = env.step(hostile_actions(rng, step, constant))
        assert all(np.isfinite(x).all() for x in (observations, rewards, info["state"]))
        total += info["cost"]
    return total.reshape(4, 4).sum(axis=1)


def distances(system, first, second):
    return np.linalg.norm(system.to_actions(first) - system.to_actions(second), axis=1)


@pytest.mark.parametrize("name", OVERRIDES)
def test_no_violation_whatever_the_nominal(system_name, name, rng):
    env = SafeActions(make_vector_env(system_name, COUNT), name)
    assert violations(env, rng, 1100).tolist() == [0, 0, 0, 0]
    assert env.override.rejected_steps == env.override.outside_steps == 0


def test_the_same_actions_violate_without_an_override(system_name, rng):
    assert (violations(make_vector_env(system_name, COUNT), rng, 1100) > 0).all()


@pytest.mark.parametrize("name", OVERRIDES)
def test_no_violation_when_the_leads_brake_hardest(name, rng):
    car = make_system("car")
    override = make_override(name, car)
    states = np.array([car.start(rng)[:12] for _ in range(COUNT)])
    constant = np.column_stack([np.ones(COUNT), rng.choice([-1.0, 0.0, 1.0], COUNT)])
    for step in range(600):
        actions = override.on_actions(states, hostile_actions(rng, step, constant))
        states = car.step(states, car.to_controls(actions))
        assert car.margin(states).min() >= -TOLERANCE
    assert car.margin(states).min() < 0.01


@pytest.mark.parametrize("name", [*OVERRIDES, "plugins:Halfway"])
def test_changes_only_unsafe_controls_and_makes_them_safe(system, name, rng):
    states = safe_states(system, rng, 5000)
    nominal = random_controls(system, rng, len(states))
    untouched = nominal.copy()
    applied = make_override(name, system)(states, nominal)
    was_safe = system.constraint(states, nominal) >= 0
    is_evasive = np.isclose(applied, system.evasive(states), rtol=0, atol=1e-12).all(axis=1)
    np.testing.assert_array_equal(nominal, untouched)
    np.testing.assert_array_equal(applied[was_safe], nominal[was_safe])
    assert ((system.constraint(states, applied) >= 0) | is_evasive).all()
    assert ((system.control_low <= applied) & (applied <= system.control_high)).all()
    if name == "bf-single":
        assert is_evasive[~was_safe].all()


def test_a_nominal_that_is_not_finite_gets_the_evasive_manoeuvre(system, rng):
    states = safe_states(system, rng, 100)[:3]
    nominal = random_controls(system, rng, 3)
    nominal[:, 0] = np.nan, np.inf, -np.inf
    applied = make_override("bf-line", system)(states, nominal)
    np.testing.assert_allclose(applied, system.evasive(states), atol=1e-12)


def test_line_stops_at_the_first_safe_stretch(system, rng):
    states, nominal = overridden(system, rng, 100)
    evasive, applied = system.evasive(states), make_override("bf-line", system)(states, nominal)
    shares = distances(system, nominal, applied) / distances(system, nominal, evasive)
    np.testing.assert_allclose(applied, nominal + shares[:, None] * (evasive - nominal), atol=1e-9)
    for earlier in [*(np.full(100, k / 16) for k in range(1, 16)), shares - 1 / 4000]:
        slack = system.constraint(states, nominal + earlier[:, None] * (evasive - nominal))
        assert (slack[(earlier > 0) & (earlier < shares - 1e-9)] < 0).all()


@pytest.mark.parametrize("name", ["bf-lag", "bf-optimal"])
def test_never_farther_than_line(system, name, rng):
    states, nominal = overridden(system, rng, 500)
    line, other = (make_override(n, system)(states, nominal) for n in ("bf-line", name))
    assert (distances(system, nominal, other) <= distances(system, nominal, line) + 1e-12).all()


def test_optimal_is_within_two_percent_of_a_dense_grid(system, rng):
    states, nominal = overridden(system, rng, 60)
    found = distances(system, nominal, make_override("bf-optimal", system)(states, nominal))
    assert 0.85 < found.mean() / grid_distances(system, states, nominal).mean() < 1.02


@pytest.mark.parametrize("name", OVERRIDES[1:])
def test_the_python_search_matches_the_compiled_one(name, rng):
    compiled = make_system("fixed-wing")
    states, nominal = overridden(compiled, rng, 50)
    ours, theirs = (
        make_override(name, s)(states, nominal) for s in (InNumPy("fixed-wing"), compiled)
    )
    np.testing.assert_allclose(*map(compiled.to_actions, (ours, theirs)), atol=0.01)


@pytest.mark.parametrize("name", OVERRIDES)
def test_the_worked_example_stays_safe(name, rng):
    env = SafeActions(make_vector_env("boat:Boat", COUNT), name)
    assert isinstance(env.unwrapped.system, Boat)
    assert violations(env, rng, 60).tolist() == [0, 0, 0, 0]
    assert env.override.rejected_steps == 0


def test_learning_refuses_controls_that_do_not_match_the_states(rng):
    system = make_system("car")
    with pytest.raises(ValueError, match=r"controls must have shape \(8, 2\)"):
        make_override("bf-lag", system).learn(system.sample(rng, 8), np.zeros((3, 2)))


def test_wrapper_reports_the_float64_action_that_it_applied():
    env = SafeActions(gymnasium.make("barrierbench/FixedWing-v0"), "BF Line")
    system, state = env.unwrapped.system, env.reset(seed=0)[1]["state"]
    info = env.step(-np.ones(3, np.float32))[4]
    assert info["overridden"]
    assert info["applied_action"].dtype == np.float64
    moved = system.step([state], system.to_controls([info["applied_action"]]))
    np.testing.assert_array_equal(moved[0], info["state"])


def test_wrapper_refuses_what_would_void_the_guarantee():
    clipped = gymnasium.wrappers.ClipAction(gymnasium.make("barrierbench/Car-v0"))
    with pytest.raises(ValueError, match="put it outside"):
        SafeActions(clipped, "bf-line")
    with pytest.raises(ValueError, match="needs a barrier"):
        SafeActions(gymnasium.make("Pendulum-v1"), "bf-line")


@pytest.mark.parametrize("count", [None, 2])
def test_safe_actions_charges_for_each_correction(count):
    inner = make_vector_env("double-integrator", count) if count else make_env("double-integrator")
    env = SafeActions(inner, "bf-line", override_penalty=2)
    env.reset(seed=0)
    sizes, overridden = [], []
    for _ in range(99):
        _, reward, *_, info = env.step(-np.ones(env.action_space.shape))
        sizes.append(np.abs(info["task_reward"]))
        overridden.append(info["overridden"])
        charge = 2 * np.mean(sizes) * (info["overridden"] + info["applied_action"][..., 0] + 1)
        np.testing.assert_allclose(reward, info["task_reward"] - charge)
    assert 0 < np.mean(overridden) < 1


@pytest.mark.parametrize("name", ["bf-single", "bf-line", "bf-lag"])
def test_one_kernel_call_decides_as_the_methods_do(name, rng):
    def replace(self, *columns):
        return type(built_in).replace(self, *columns)

    system = make_system("car")
    states, nominal = overridden(system, rng, 300)
    built_in = make_override(name, system)
    subclass = type("Subclass", (type(built_in),), {"replace": replace})(system)
    assert built_in._search.propose is not subclass._search.propose
    np.testing.assert_array_equal(built_in(states, nominal), subclass(states, nominal))
    actions = rng.uniform(-2, 2, nominal.shape)
    np.testing.assert_array_equal(
        built_in.on_actions(states, actions), subclass.on_actions(states, actions)
    )
    assert built_in.learn(states, nominal) == subclass.learn(states, nominal)

    twin = copy.deepcopy(built_in)
    for override in (twin, subclass):
        override.learn(states, nominal)
    np.testing.assert_array_equal(twin(states, nominal), subclass(states, nominal))
