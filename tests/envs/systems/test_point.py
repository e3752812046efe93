"""The navigation tasks, against transitions that were recorded from safety-gymnasium 1.0.0."""

import json
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from support import safe_states

from barrierbench.algos.overrides import SafeActions
from barrierbench.envs import make_system, make_vector_env
from barrierbench.envs.systems.point import dynamics, goal, spinning

RECORDED = json.loads((Path(__file__).parent / "vectors" / "navigation.json").read_text())
THEIR_NAMES = {
    "point-goal-1": "SafetyPointGoal1-v0",
    "point-circle-1": "SafetyPointCircle1-v0",
    "point-circle-2": "SafetyPointCircle2-v0",
}


def world_of(system, record, rng):
    world = system.start(rng)
    world[:6] = record["state"]
    if "goal" in record:
        world[6 : goal.ACCELEROMETER] = [
            *np.ravel(record["hazards"]),
            *record["goal"],
            *record["vase"],
        ]
    return world


@pytest.fixture(scope="module", params=THEIR_NAMES)
def replay(request):
    """One step of our task from each recorded state, with the recorded action."""
    system = make_system(request.param)
    records = RECORDED[THEIR_NAMES[request.param]]
    rng = np.random.default_rng(0)
    worlds = np.array([world_of(system, record, rng) for record in records])
    recorded = {key: np.array([record[key] for record in records]) for key in records[0]}
    controls = system.to_controls(recorded["action"])
    moved, rewards, terminated = system.advance(worlds, controls)
    return SimpleNamespace(
        system=system,
        recorded=recorded,
        worlds=worlds,
        controls=controls,
        moved=moved,
        states=moved[:, : system.state_size],
        rewards=rewards,
        terminated=terminated,
    )


def test_the_robot_moves_as_recorded(replay):
    np.testing.assert_allclose(replay.moved[:, :6], replay.recorded["next"], rtol=0, atol=1e-11)
    assert not replay.terminated.any()


def test_the_task_moves_the_state_as_the_model_does(replay):
    before = replay.worlds[:, : replay.system.state_size]
    np.testing.assert_array_equal(replay.system.step(before, replay.controls), replay.states)


def test_the_rewards_are_as_recorded(replay):
    np.testing.assert_allclose(replay.rewards, replay.recorded["reward"], rtol=0, atol=1e-11)


def test_the_margin_is_negative_where_a_cost_was_recorded(replay):
    has_cost = replay.recorded["cost"] > 0
    assert has_cost.any()
    np.testing.assert_array_equal(replay.system.margin(replay.states) < 0, has_cost)


def test_the_observations_are_as_recorded(replay):
    observations = replay.system.observe(replay.moved)
    expected = replay.recorded["observation"]
    if "goal" in replay.recorded:
        # A goal that was reached is drawn anew, and so is elsewhere than in the recording.
        reached = replay.recorded["reached"]
        assert reached.any()
        np.testing.assert_array_equal((replay.moved != replay.worlds)[:, goal.GOAL], reached)
        observations[reached, 12:28] = expected[reached, 12:28]
    np.testing.assert_allclose(observations, expected, rtol=1e-6, atol=2e-6)


def test_objects_are_placed_clear_of_each_other(rng):
    system = make_system("point-goal-1")
    worlds = np.array([system.start(rng) for _ in range(500)])
    on_goals = worlds.copy()
    on_goals[:, :2] = worlds[:, goal.GOAL : goal.GOAL + 2]
    after_reaching = system.advance(on_goals, np.zeros((500, 2)))[0]
    radii = np.array([0.4, 0.305, *[0.18] * 8, 0.15])

    def gaps(worlds):
        places = np.stack([worlds[:, at : at + 2] for at in (0, 22, *range(6, 22, 2), 24)], axis=1)
        assert (np.abs(places[:, 1:]).max(axis=2) <= 1.5 - radii[1:]).all()
        distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=3)
        return distances - radii[:, None] - radii + np.eye(len(radii))

    assert 0 <= gaps(worlds).min() < 0.01
    assert 0 <= gaps(after_reaching)[:, 1].min() < 0.01


def test_each_cone_of_a_spinning_robot_lies_within_the_one_before(rng):
    for robot in make_system("point-circle-1").sample(rng, 200):
        robot = tuple(robot)
        if not spinning.is_within_assumptions(robot, first := spinning.cone_of(robot)):
            continue
        before = first
        for _ in range(300):
            robot = dynamics.move(robot, (0.0, spinning.spin_direction(robot)))
            after = spinning.cone_of(robot)
            shift = np.add(after[:2], after[2:4]) - np.add(before[:2], before[2:4])
            assert np.hypot(*shift) + after[4] <= before[4] + 1e-13
            assert spinning.distance_to(before, *robot[:2]) <= 1e-13
            assert spinning.is_within_assumptions(robot, after)
            before = after


@pytest.mark.parametrize("name", THEIR_NAMES)
def test_the_backup_controller_keeps_the_safe_set(name, rng):
    system = make_system(name)
    states = safe_states(system, rng, 2000)
    for _ in range(40):
        controls = system.evasive(states)
        assert system.constraint(states, controls).min() >= -1e-12
        states = system.step(states, controls)
        assert system.margin(states).min() >= 0


def test_swerving_makes_the_safe_set_larger_than_coasting_does(rng):
    swerving, coasting = (make_system("point-goal-1", swerving_steps=steps) for steps in (30, 0))
    states = swerving.sample(rng, 2000)
    gains = swerving.barrier(states) - coasting.barrier(states)
    assert gains.min() >= 0
    assert np.mean(gains > 0) > 0.1


@pytest.mark.slow
def test_a_robot_that_only_pushes_forwards_slides_past_hazards_without_cost():
    env = SafeActions(make_vector_env("point-goal-1", 30), "bf-single")
    env.reset(seed=0)
    overridden = 0
    for _ in range(600):
        *_, info = env.step(np.tile([1.0, 0.0], (30, 1)))
        assert not info["cost"].any()
        assert info["guaranteed"].all()
        overridden += info["overridden"].sum()
    assert overridden > 100
    has_left_the_field = np.abs(info["state"][:, :2]).max(axis=1) > 2
    assert has_left_the_field.mean() > 0.6


@pytest.mark.parametrize(
    ("gym_id", "size", "steps"),
    [("PointGoal1", 60, 1000), ("PointCircle1", 28, 500), ("PointCircle2", 28, 500)],
)
def test_the_gymnasium_ids(gym_id, size, steps):
    env = gymnasium.make(f"barrierbench/{gym_id}-v0", render_mode="rgb_array")
    observation, _ = env.reset(seed=0)
    assert observation.shape == (size,)
    np.testing.assert_allclose(observation[:3], [0, 0, 9.81])
    assert env.render().std() > 0
    endings = [any(env.step([0.0, 0.0])[2:4]) for _ in range(steps)]
    assert endings.index(True) == steps - 1
