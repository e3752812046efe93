"""SAC's normalised observations, and its stored steps after a restore."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from support import trained, trial_of, untimed

from barrierbench.algos.learners.replay import Replay
from barrierbench.algos.rllib.steps import Steps
from barrierbench.bench import load_policy

SMALL = {"steps_per_epoch": 600, "warmup_steps": 200, "minibatch": 64, "hidden_size": 16}
PASCALS = {"name": "tasks:Thermostat-v0", "label": "task", "offset": 101_325, "unit": 50}
QUICK = SMALL | {"normalise_observations": True, "discount": 0.1, "learning_rate": 0.003}
QUICK |= {"initial_temperature": 0.02, "updates_per_step": 0.5, "critic_learning_rate": 0.003}


def built(env, **values):
    return trial_of(env, "sac", **SMALL | values).config().build_algo()


def learner_of(algorithm):
    (answer,) = algorithm.learner_group.foreach_learner(lambda learner: learner)
    return answer.get()


@pytest.fixture(scope="module")
def in_pascals(embedded_ray, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pascals")
    return folder, trained(folder, PASCALS, "sac", epochs=3, **QUICK)


def test_it_learns_from_observations_that_are_far_from_zero(in_pascals):
    # A policy that cannot read the gauge earns at most 5.
    assert in_pascals[1].episode_reward.iloc[-1] > 8


def test_it_resumes_exactly_with_its_statistics(in_pascals, tmp_path):
    trained(tmp_path, PASCALS, "sac", epochs=1, **QUICK)
    resumed = trained(tmp_path, PASCALS, "sac", epochs=3, **QUICK)
    pd.testing.assert_frame_equal(untimed(resumed), untimed(in_pascals[1]), check_exact=True)


def test_the_loaded_and_the_exported_policy_normalise_too(in_pascals, cli, tmp_path):
    folder, _ = in_pascals
    observations = np.array([[101_300], [101_325], [101_350]], np.float32)
    actions = load_policy(folder, "task", "sac")(observations)
    np.testing.assert_allclose(actions[:, 0], [17.5, 25, 32.5], atol=2.5)

    file = tmp_path / "policy.onnx"
    assert cli("export", folder, "--env=task", "--algorithm=sac", "--onnx", file)[0] == 0
    (exported,) = onnxruntime.InferenceSession(file).run(None, {"observations": observations})
    np.testing.assert_allclose(exported, actions, atol=1e-4)


@pytest.mark.usefixtures("embedded_ray")
def test_all_stored_steps_are_scaled_by_the_latest_statistics():
    algorithm = built(
        "misread:FarFromZero-v0", normalise_observations=True, minibatch=4000, warmup_steps=600
    )
    algorithm.train()
    learner = learner_of(algorithm)
    stored = learner.replay.at(np.arange(600), 1, 1.0)
    raw = stored.observations[:, 0]
    assert np.abs(raw - 1.7e9).max() <= 30
    # Two environments take turns, and a step starts where the one before it ended.
    np.testing.assert_array_equal(stored.later_observations[:4], stored.observations[2:6])
    drawn = np.unique(learner.draw_minibatch().observations)
    expected = (raw - raw.mean()) / raw.std()
    assert np.abs(drawn[:, None] - expected).min(axis=1).max() < 1e-5


@pytest.mark.usefixtures("embedded_ray")
def test_it_goes_on_updating_when_restored_with_other_sizes(tmp_path):
    first = built("double-integrator", buffer_steps=500)
    first.train()
    first.save(str(tmp_path))
    second = built("double-integrator", buffer_steps=5000, num_envs=3)
    second.restore(str(tmp_path))
    assert second.train()["epoch_metrics"]["updates"] == (1200 - 200) * 0.2
    assert len(learner_of(second).replay) == 500 + 600


@pytest.mark.parametrize("rate", [0.02, 0.5])
def test_another_rate_of_updates_holds_from_the_restore_on(rate, tmp_path):
    first = built("double-integrator")
    before = first.train()["epoch_metrics"]["updates"]
    first.save(str(tmp_path))
    second = built("double-integrator", updates_per_step=rate)
    second.restore(str(tmp_path))
    assert second.train()["epoch_metrics"]["updates"] - before == 600 * rate


def fill(replay, envs, count):
    """Adds `count` steps of each environment. An observation is the number of its step."""
    steps = Steps((count, envs), 1, 0, 1)
    steps.observations[:] = replay.added + np.arange(count * envs).reshape(count, envs, 1)
    steps.next_observations[:] = steps.observations + envs
    steps.actions[:] = steps.costs[:] = 0
    steps.terminated[:] = steps.truncated[:] = False
    for step in range(count):
        replay.add(steps, step, steps.observations[step, :, 0])


def contents(replay):
    """For each stored step, its return over three steps and the observation after those."""
    batch = replay.at(np.arange(len(replay)), 3, 0.5)
    columns = batch.observations, batch.returns, batch.later_observations
    return {step[0]: (returns[0], later[0]) for step, returns, later in zip(*columns, strict=True)}


@pytest.mark.parametrize("old_capacity", [14, 100])
@pytest.mark.parametrize(("capacity", "envs"), [(14, 2), (60, 2), (8, 2), (63, 7), (9, 3), (20, 1)])
def test_a_ring_of_any_size_keeps_the_latest_steps_and_their_returns(old_capacity, capacity, envs):
    old = Replay(old_capacity, 2, 1, 1)
    fill(old, 2, 10)
    before = contents(old)
    new = Replay(capacity, envs, 1, 1)
    new.set_state(old.get_state())
    assert contents(new) == {step: before[step] for step in sorted(before)[-capacity:]}

    # New steps push out the oldest, and a second restore changes nothing.
    fill(new, envs, 2)
    after = contents(new)
    assert sorted(after) == [*sorted(before), *range(20, 20 + 2 * envs)][-capacity:]
    assert all(after[step] == before[step] for step in after.keys() & before.keys())
    again = Replay(capacity, envs, 1, 1)
    again.set_state(new.get_state())
    assert list(contents(again).items()) == list(after.items())


def test_a_stored_ring_may_give_one_number_of_environments_for_all_steps():
    old = Replay(14, 2, 1, 1)
    fill(old, 2, 10)
    new = Replay(30, 3, 1, 1)
    new.set_state(old.get_state() | {"envs": 2})
    assert contents(new) == contents(old)
