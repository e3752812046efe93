"""Whatever a search does, the plant gets a control that passes, or ũ."""

import copy
import math
import pickle
import warnings

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plugins import Halfway, InNumPy, Yielding
from ray.rllib.algorithms.ppo import PPOConfig
from support import OVERRIDES, overridden

from barrierbench.algos import with_override
from barrierbench.algos.overrides import Override, SafeActions, make_override
from barrierbench.algos.overrides.question import Search
from barrierbench.compiler.kernels.jit import kernel
from barrierbench.envs import make_system, make_vector_env
from barrierbench.envs.systems.double_integrator import DoubleIntegrator

pytestmark = pytest.mark.filterwarnings("ignore:(the override|safety is not guaranteed)")


def tamper(override, states, nominal, evasive, barriers):
    """Changes all within reach that would make the nominal look safe."""
    system = override.system
    states[:], barriers[:], evasive[:] = states[::-1] * 0 + 5, -1e9, nominal
    system.barrier_lambda, system.constraint = 1e9, lambda states, *_: np.ones(len(states))
    system.limits[1][:] = 1e9
    if hasattr(system, "record"):
        system.record["barrier_lambda"] = 1e9
    return nominal


WRONG = {
    "nominal": lambda self, states, nominal, *_: nominal,
    "nan": lambda self, states, nominal, *_: nominal * np.nan,
    "infinite": lambda self, states, nominal, *_: nominal + np.inf,
    "past the limits": lambda self, states, nominal, evasive, _: evasive + 1e3,
    "tampering": tamper,
}


def override_with(replace, system, **values):
    kind = type("Wrong", (Override,), {"replace": replace})
    return kind(system, Override.settings_model(**values))


@pytest.mark.parametrize("name", ["car", "boat:Boat"])
@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_answer_gives_way_to_the_backup_with_one_warning(name, fault, rng):
    system = make_system(name)
    states, nominal = overridden(system, rng, 20)
    before, expected = states.copy(), system.evasive(states).clip(*system.limits)
    override = override_with(WRONG[fault], system)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        decisions = [override.decide(states, nominal) for _ in range(2)]
    for decision in decisions:
        np.testing.assert_array_equal(decision.controls, expected)
        assert decision.guaranteed.all()
        assert decision.overridden.all()
    np.testing.assert_array_equal(states, before)
    assert override.rejected_steps == 40
    assert len(said) == 1
    assert "Wrong" in str(said[0].message)


@settings(max_examples=15)
@pytest.mark.parametrize("name", OVERRIDES)
@given(seed=st.integers(0, 2**32), scale=st.integers(-17, 1), are_actions=st.booleans())
def test_a_corrupted_search_cannot_break_the_constraint(name, seed, scale, are_actions):
    system, rng = make_system("fixed-wing"), np.random.default_rng(seed)
    states, nominal = overridden(system, rng, 40)
    override = make_override(name, system)
    usual = override.replace

    def corrupted(*columns):
        answers = usual(*columns) + 10.0**scale * rng.normal(size=nominal.shape)
        answers[rng.random(answers.shape) < 0.03] = np.nan
        for column in columns:
            column += 1
        return answers

    override.replace = corrupted
    into, back = (system.to_actions, system.to_controls) if are_actions else (np.array, np.array)
    controls = back(override.decide(states, into(nominal), are_actions=are_actions).controls)
    is_backup = (controls == back(into(system.evasive(states).clip(*system.limits)))).all(axis=1)
    assert ((system.constraint(states, controls) >= 0) | is_backup).all()
    assert ((system.control_low <= controls) & (controls <= system.control_high)).all()
    assert override.rejected_steps <= is_backup.sum()


@kernel
def vandal(question, arguments):
    question.states.fill(5.0)
    question.barriers.fill(-1e9)
    question.evasive.fill(-1.0)
    return question.nominal


def test_an_unsafe_answer_of_a_compiled_search_is_replaced_by_the_backup(rng):
    system = make_system("double-integrator")
    states, nominal = overridden(system, rng, 20)
    override = make_override("bf-single", system)
    override._search = Search(vandal)
    np.testing.assert_array_equal(override(states, nominal), system.evasive(states))
    assert override.rejected_steps == 20


def test_the_value_after_rounding_to_an_action_is_the_one_that_is_tested(rng):
    def on_the_boundary(self, states, unsafe, safe, barriers):
        for _ in range(70):
            middle = (unsafe + safe) / 2
            passes = self.system.constraint(states, middle, barriers)[:, None] >= 0
            unsafe, safe = np.where(passes, unsafe, middle), np.where(passes, middle, safe)
        return safe

    system = make_system("fixed-wing")
    states, nominal = overridden(system, rng, 2000)
    override = override_with(on_the_boundary, system)
    override(states, nominal)
    assert override.rejected_steps == 0
    controls = system.to_controls(override.on_actions(states, system.to_actions(nominal)))
    is_backup = np.isclose(controls, system.evasive(states), rtol=0, atol=1e-12).all(axis=1)
    assert (system.constraint(states, controls)[~is_backup] >= 0).all()
    assert override.rejected_steps > 0


def test_a_backup_that_fails_the_test_is_not_guaranteed():
    class Weak(DoubleIntegrator):
        def evasive(p, state):
            """It fails in a band that the short search misses."""
            usual = DoubleIntegrator.evasive(p, state)[0]
            return usual / 2 if state[0] == 0.56 else usual

    with pytest.warns(RuntimeWarning, match="Even the evasive manoeuvre"):
        decision = make_override("bf-single", Weak()).decide([[0.56, -1], [5, 0]], [[-1], [-1]])
    assert decision.guaranteed.tolist() == [False, True]


def test_a_step_to_a_state_that_is_not_finite_never_passes():
    class Compiled(DoubleIntegrator):
        def step(p, state, control):
            return state[0], math.sqrt(control[0])

        def barrier(p, state):
            return min(1.0, state[1])

        def evasive(p, state):
            return 1.0

    class Batched(InNumPy):
        def step(self, states, controls):
            return Compiled().step(states, controls)

        def barrier(self, states):
            return np.fmin(1.0, states[:, 1])

        def evasive(self, states):
            return np.ones((len(states), 1))

    for system in Compiled(), Batched():
        override = override_with(WRONG["nominal"], system, require_guarantee=False)
        assert override([[5, 1]], [[-1]]) == 1
        assert not system.constraint([[5, 1]], [[-1]]) >= 0


def test_recovery_is_held_to_the_limits():
    override = make_override("bf-line", make_system("double-integrator"))
    override._gate._recovery = Search(lambda *_: np.array([[np.nan], [7.0]]))
    decision = override.decide([[-1, -1], [-1, -1]], [[-1], [-1]])
    assert decision.controls.tolist() == [[0.99], [1]]
    assert not decision.guaranteed.any()


def dive(env, steps=100):
    env.reset(seed=0)
    return [env.step(-np.ones(env.action_space.shape))[4] for _ in range(steps)]


@pytest.mark.parametrize("parameters", [{}, {"uncertainty": "standard"}])
def test_safe_actions_is_safe_behind_a_wrong_override_unless_ungated(parameters):
    inner = make_vector_env("double-integrator", 4, **parameters)
    env = SafeActions(inner, "plugins:Yielding")
    assert all(info["guaranteed"].all() and not info["cost"].any() for info in dive(env))
    assert env.override.is_robust == bool(parameters)
    infos = dive(SafeActions(inner, "plugins:Yielding", gated=False))
    assert all((info["applied_action"] == -1).all() for info in infos)
    assert infos[-1]["cost"].all()
    assert not any(info["guaranteed"].any() for info in infos)


@pytest.mark.parametrize("method", ["decide", "on_actions", "__call__"])
def test_a_subclass_cannot_step_round_the_gate(method):
    own = type("Own", (Halfway,), {method: lambda self, states, nominal: nominal})
    with pytest.raises(ValueError, match=f"Own replaces {method}"):
        own(make_system("double-integrator"))


def test_an_override_copies_and_pickles_and_sees_its_system_change():
    system = make_system("boat:Boat")
    override, arguments = make_override("bf-line", system), ([[2.5, 0.5]], [[1.0]])
    for twin in copy.deepcopy(override), pickle.loads(cloudpickle.dumps(override)):
        assert twin(*arguments) == override(*arguments) < 1
    system.half_width = 30
    assert override.system.half_width == 30
    assert override(*arguments) == 1


def test_the_gate_guards_any_rllib_algorithm(embedded_ray):
    infos = []
    config = (
        PPOConfig()
        .environment("barrierbench.envs:barrierbench/FixedWing-v0")
        .env_runners(num_env_runners=0)
        .training(train_batch_size_per_learner=200, num_epochs=1)
        .callbacks(on_episode_step=lambda *, episode, **_: infos.append(episode.get_infos(-1)))
    )
    with_override(config, f"{Yielding.__module__}:Yielding").build_algo().train()
    assert sum(info["cost"] for info in infos) == 0 < sum(info["overridden"] for info in infos)
