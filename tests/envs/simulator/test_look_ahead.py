import copy

import gymnasium
import numpy as np
import pytest
import trolley
from support import trained, trial_of

from barrierbench.algos.overrides import SafeActions
from barrierbench.common.inputs import InputError, SafetyWarning
from barrierbench.envs import LookAhead, make_env
from barrierbench.envs.adapters.approval import BypassError
from barrierbench.envs.adapters.batches import make_batch

pytestmark = pytest.mark.filterwarnings("ignore::barrierbench.common.inputs.Caution")
RULES = vars(trolley.looking_ahead().system.rules)


def drive(env, actions):
    env.reset(seed=0)
    infos = [env.step(action)[4] for action in actions]
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


@pytest.mark.parametrize("name", ["bf-single", "bf-line", "plugins:Halfway"])
def test_a_settled_look_ahead_is_safe_and_guaranteed(name):
    found = drive(SafeActions(trolley.looking_ahead(), name), [[1.0]] * 100)
    assert 0 <= found["gap"].min() < 0.1
    assert found["guaranteed"].all()
    assert not found["cost"].any()


def test_a_control_passes_only_if_the_backup_settles_in_time():
    found = drive(SafeActions(trolley.looking_ahead(steps=3), "bf-line"), [[1.0]] * 100)
    assert found["guaranteed"].all()
    assert 0.3 < found["state"][:, -1].max() < 0.7


def test_without_a_settled_set_nothing_is_promised_and_the_misses_are_counted():
    with pytest.warns(SafetyWarning, match="no settled state"):
        env = SafeActions(trolley.looking_ahead(3, declares_settled=False), "bf-line")
    found = drive(env, [[1.0]] * 40)
    assert not found["guaranteed"].any()
    assert 0 < found["cost"].sum() < env.override.infeasible_steps < 30


@pytest.mark.parametrize("name", ["half-cheetah-velocity", "swimmer-velocity"])
def test_looking_ahead_leaves_the_real_episode_as_it_was(name, rng):
    env = SafeActions(make_env(name), "bf-line")
    found = drive(env, rng.uniform(-1, 1, (60, *env.action_space.shape)))
    alone = drive(make_env(name), found["applied_action"].astype(np.float32))
    assert (found["x_position"] == alone["x_position"]).all()
    assert found["overridden"].any() == (name == "swimmer-velocity")
    assert not found["cost"].any()


def test_the_batch_takes_the_same_steps_with_an_override_as_without(rng):
    plain, looking = (make_batch("half-cheetah-velocity", 2, {}) for _ in range(2))
    looking.require_approval()
    for batch in (plain, looking):
        batch.reset(seed=[0, 1])
    for actions in rng.uniform(-1, 1, (50, 2, 6)):
        ours, theirs = (batch.step(actions)[:2] for batch in (looking, plain))
        assert all((a == b).all() for a, b in zip(ours, theirs, strict=True))


@pytest.mark.parametrize("name", ["Ant-v5", "Hopper-v5", "InvertedPendulum-v5"])
def test_mujoco_tasks_need_no_save_and_copy_with_their_state(name):
    inner = gymnasium.make(name)
    rest = np.zeros(inner.action_space.shape)
    env = LookAhead(
        inner, margin=lambda seen, info: info.get("x_velocity", 1), backup=lambda _: rest, steps=2
    )
    env.reset(seed=0)
    env.step(rest + 0.3)
    assert (copy.deepcopy(env).step(rest)[0] == env.step(rest)[0]).all()


class Wearing(trolley.Trolley):
    wear = 0

    def step(self, action):
        self.wear += 1
        return super().step(action.astype(float) * (1 - 1e-9 * self.wear))


class Gusty(trolley.Trolley):
    def step(self, action):
        return super().step(action.astype(float) + self.np_random.normal(0, 1e-12))


@pytest.mark.parametrize("kind", [Gusty, Wearing])
def test_an_environment_that_does_not_repeat_itself_is_named(kind):
    with pytest.raises(InputError, match=f"{kind.__name__} does not repeat itself"):
        LookAhead(kind(), **RULES)


def test_an_environment_that_stops_repeating_itself_later_is_named():
    env = SafeActions(trolley.looking_ahead(), "bf-single")
    env.reset(seed=0)
    env.unwrapped.env.unwrapped.state += 1e-9
    with pytest.raises(InputError, match="does not repeat itself"):
        env.step([0.0])


def test_a_wrapper_between_the_override_and_the_simulator_is_caught():
    class Halving(gymnasium.Wrapper):
        def step(self, action):
            return self.env.step(action / 2)

    with pytest.raises(BypassError):
        drive(SafeActions(Halving(trolley.looking_ahead()), "bf-line"), [[1.0]])


@pytest.mark.parametrize(
    ("change", "words"),
    [({"steps": 2.5}, "whole number"), ({"save": None}, "both save and restore")],
)
def test_bad_arguments(change, words):
    with pytest.raises(InputError, match=words):
        LookAhead(trolley.Trolley(), **RULES | change)


@pytest.mark.parametrize(
    ("env", "method", "values", "words"),
    [
        ("hopper-velocity", "bf-line", {}, "no backup policy"),
        ("swimmer-velocity", "bf-lag", {}, "BFLag tries far too many"),
        ("trolley:Trolley-v0", "bf-optimal", {}, "BFOptimal tries far too many"),
        ("trolley:Trolley-v0", "bf-line", {"gap_states": 5}, "gap_states tries far too many"),
    ],
)
def test_what_cannot_work_is_refused_before_training(env, method, values, words):
    with pytest.raises(InputError, match=words):
        trial_of(env, method, **values)


def test_training_behind_a_look_ahead_is_safe(embedded_ray, tmp_path):
    small = {"epochs": 1, "steps_per_epoch": 200, "num_envs": 2, "final_episodes": 0}
    (epoch,) = trained(tmp_path, "trolley:Trolley-v0", "bf-line", **small).itertuples()
    assert epoch.unsafe_episodes == 0
    assert epoch.outside_rate == 0


def test_verify_finds_where_the_backup_fails(cli):
    command = "verify", "trolley:Trolley-v0", "--episodes=2", "--states=200"
    assert cli(*command)[0] == 0
    status, output = cli(*command, "--set=steps=3", "--set=declares_settled=false")
    assert status == 1
    assert "the look-ahead has 3" in output


def test_a_float32_state_is_restored_as_float32():
    env = LookAhead(
        gymnasium.make("MountainCarContinuous-v0"),
        margin=lambda observation, info: observation[0] + 0.9,
        backup=lambda observation: [-np.sign(observation[1])],
        steps=30,
        save=lambda env: env.unwrapped.state,
        restore=lambda env, state: setattr(env.unwrapped, "state", state),
    )
    plain = gymnasium.make("MountainCarContinuous-v0")
    shielded = SafeActions(env, "bf-single")
    for each in plain, shielded:
        each.reset(seed=0)
    for action in np.full((5, 1), 0.5, np.float32):
        np.testing.assert_array_equal(shielded.step(action)[0], plain.step(action)[0])
