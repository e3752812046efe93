"""For how long a filter promises safety, and that it says so."""

import warnings

import gymnasium
import numpy as np
import pytest
import trolley
from promises import Barge, Circling, Drone, ShortRollout, episode
from support import trial_of

from barrierbench.algos.overrides import SafeActions, make_override
from barrierbench.bench.export.c import to_c
from barrierbench.common.inputs import Caution
from barrierbench.envs import LookAhead, make_env, make_system, make_vector_env, rollout_barrier

pytestmark = pytest.mark.filterwarnings("ignore::barrierbench.common.inputs.Caution")
FOR_GOOD = "the margin is at least -1e-06 at the steps, though not between them, for good"


def in_numpy(system, settled=None):
    parts = system.step, system.margin, system.evasive
    return rollout_barrier(*parts, steps=system.rollout_steps, settled=settled)


@pytest.mark.parametrize(
    ("kind", "low", "high", "settled"),
    [
        (Barge, (0, 0), (100, 2), None),
        (Circling, (-5, -5, -3), (5, 5, 3), None),
        (ShortRollout, (0, -4), (9, 1), lambda states: states[:, 1] >= 0),
    ],
)
def test_compiled_and_numpy_rollouts_follow_one_rule(kind, low, high, settled, rng):
    system, states = kind(), rng.uniform(low, high, (300, len(low)))
    compiled = system.barrier(states)
    assert 0.2 < np.mean(compiled >= 0) < 0.8
    np.testing.assert_allclose(in_numpy(system, settled)(states), compiled, rtol=0, atol=1e-12)


def test_a_margin_that_is_falling_when_the_rollout_ends_is_not_trusted():
    """The first stops at 130, and the second would within the lock, but after both rollouts."""
    assert (Barge().barrier([[2.0, 1.6], [30.0, 1.1]]) < 0).all()
    assert Barge().barrier([[2.0, 0.9]]) == 2


@pytest.mark.slow
def test_a_backup_that_circles_for_ever_keeps_working():
    headings = np.linspace(-3, 3, 50)
    assert (Circling().barrier(np.outer(headings, [0, 0, 1])) > 2.9).all()
    infos = episode(SafeActions(make_env("promises:Circling"), "bf-line"), [0.0], 300)
    assert not any(info["cost"] for info in infos)
    assert np.mean([info["guaranteed"] for info in infos]) > 0.9


@pytest.mark.slow
def test_a_rollout_that_does_not_settle_in_time_raises_nothing_and_stays_safe():
    infos = episode(SafeActions(make_env("promises:ShortRollout"), "bf-line"), [-1.0])
    assert all(info["guaranteed"] and not info["cost"] for info in infos)
    assert min(info["state"][1] for info in infos) >= -2 - 1e-9


@pytest.mark.slow
def test_a_finite_guarantee_is_kept_by_the_backup_unless_another_control_renews_it():
    override = make_override("bf-line", Barge())
    assert override([[2.0, 1.6]], [[1.0]]) == -0.01


@pytest.mark.parametrize(
    ("name", "limit", "words"),
    [
        ("Circling", None, "for 500 steps"),
        ("Circling", 2000, "for 2000 steps"),
        ("RolledOutTank", 30, "for 40 steps"),
    ],
)
@pytest.mark.slow
def test_a_finite_guarantee_is_announced_against_the_real_length(name, limit, words):
    limits = {"max_episode_steps": limit} if limit else {}
    for announce in (
        lambda: SafeActions(make_env(f"promises:{name}", **limits), "bf-single"),
        lambda: trial_of({"name": f"promises:{name}"} | limits, "bf-single"),
    ):
        with pytest.warns(Caution, match=f"no `settled` state.*{words} .* a whole episode") as said:
            announce()
        assert [warning.category for warning in said] == [Caution]


def test_a_guarantee_for_good_needs_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SafeActions(make_env("promises:Drone"), "bf-single")


def test_the_proof_the_trial_and_the_header_state_the_same_guarantee(cli):
    header = to_c(make_override("bf-single", Drone()), None, {}, "bb")["controller.h"]
    assert FOR_GOOD in header.replace("\n * ", " ")
    assert FOR_GOOD in trial_of("promises:Drone", "bf-single").cell.guarantee
    assert FOR_GOOD in cli("prove", "promises:Drone", "--seconds", 3000)[1]
    assert "gated: false" in trial_of("promises:Drone", "bf-single", gated=False).cell.guarantee


class Crashing(trolley.Trolley):
    """Like most simulators with contact, it stops at the wall, and that ends the episode."""

    def step(self, action):
        observation, reward, *_ = super().step(action)
        if crashed := bool(self.state[0] >= trolley.WALL):
            self.state = np.array([trolley.WALL, 0.0])
        info = {"gap": trolley.WALL - self.state[0], "cost": float(crashed)}
        return observation, reward, crashed, False, info


def test_a_look_ahead_that_ends_in_a_crash_has_not_passed():
    rules = trolley.looking_ahead().system.rules
    env = LookAhead(gymnasium.wrappers.TimeLimit(Crashing(), 300), **vars(rules))
    infos = episode(SafeActions(env, "bf-line"), [1.0], 300)
    assert all(info["guaranteed"] and not info["cost"] for info in infos)
    assert min(info["gap"] for info in infos) < 0.1


LOST, DOUBTFUL, CLEAR = [5.32243376, 2.85785701], [5.0, 2.85785701], [5.0, 0.0]


def test_a_robust_override_checks_a_first_state_and_trusts_one_that_it_has_covered():
    override = make_override("bf-line", make_system("double-integrator", uncertainty="standard"))

    def is_guaranteed(state):
        return override.decide([state], [[0.0]], [[[1.0]]]).guaranteed[0]

    assert not is_guaranteed(LOST)
    assert not is_guaranteed(DOUBTFUL)
    assert is_guaranteed(CLEAR)
    assert is_guaranteed(DOUBTFUL)
    assert not is_guaranteed(LOST)
    assert is_guaranteed(CLEAR)
    override.start_over()
    assert not is_guaranteed(DOUBTFUL)


def test_a_robust_override_remembers_what_it_has_covered_in_a_checkpoint():
    env = SafeActions(make_vector_env("double-integrator", 8, uncertainty="standard"), "bf-line")
    env.reset(seed=0)
    for _ in range(60):
        info = env.step(np.ones((8, 1)))[-1]
    restored = make_override("bf-line", env.unwrapped.system)
    arguments = info["state"], np.ones((8, 1)), info["pending"]
    assert not restored.decide(*arguments).guaranteed.all()
    restored.set_state(env.override.get_state())
    assert restored.decide(*arguments).guaranteed.all()
