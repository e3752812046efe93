"""Constrained learners work alike in any units. tests/slow/test_limits.py trains all of them."""

import dataclasses

import numpy as np
import pytest
from priced import Problem
from support import experiment_of, trained, trial_of

from barrierbench.algos import PPOLag
from barrierbench.algos.learners.multipliers import updated_multiplier
from barrierbench.algos.settings import FOCOPSSettings, LagSettings
from barrierbench.bench.records.scaling import search_with_stored_scaling, with_stored_scaling
from barrierbench.bench.records.study import Study
from barrierbench.common.folder_format import Part
from barrierbench.common.inputs import InputError
from barrierbench.envs.adapters.batches import make_batch
from barrierbench.envs.adapters.budget import BudgetBatch
from barrierbench.experiments.trials import Trial
from barrierbench.experiments.tuning.search import Candidate, Search


@pytest.mark.parametrize(
    ("values", "scale_free", "cap"),
    [
        ({}, False, 2),
        ({"cost_limit": "0"}, False, 2),
        ({"cost_limit": 0.1}, True, 1000),
        ({"cost_limit": 0.1, "max_multiplier": 2}, True, 2),
        ({"cost_limit": 0.1, "scale_free": False}, False, 2),
        ({"scale_free": True}, True, 1000),
    ],
)
def test_the_defaults_follow_the_limit(values, scale_free, cap):
    settings = FOCOPSSettings.parse(values)
    assert (settings.scale_free, settings.max_multiplier) == (scale_free, cap)


def test_a_config_is_still_scale_free_after_a_trip_through_a_dict():
    config = PPOLag.get_default_config().training(cost_limit=5)
    assert PPOLag.get_default_config().update_from_dict(config.to_dict()).settings.scale_free


def multipliers(costs, limit, rule):
    settings = LagSettings.parse({"cost_limit": limit, "multiplier_rule": rule})
    memory = {}
    return [updated_multiplier(cost, limit, memory, settings) for cost in costs]


@pytest.mark.parametrize("rule", ["ascent", "adam", "pid"])
def test_a_multiplier_does_not_depend_on_the_unit_of_cost(rule, rng):
    costs = rng.uniform(0, 10, 50)
    expected = multipliers(costs, 2.5, rule)
    assert max(expected) > 1
    assert multipliers(costs * 1e-4, 2.5e-4, rule) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("rule", ["ascent", "adam", "pid"])
def test_a_limit_that_cannot_be_kept_leaves_the_multiplier_finite(rule):
    assert multipliers([10.0] * 5000, 1.0, rule)[-1] == pytest.approx(1000)


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize("learner", ["ppo-lag", "ppo-saute"])
def test_a_learner_ends_near_the_best_policy_in_odd_units(learner, tmp_path):
    problem = Problem(best_action=0.4, gain=50, offset=-100, price=0.01)
    quick = {"epochs": 100, "steps_per_epoch": 300, "num_envs": 10, "hidden_size": 8}
    quick |= {"learning_rate": 0.003, "critic_learning_rate": 0.003}
    final = trained(tmp_path, problem.env, learner, cost_limit=problem.limit, **quick)[-20:].mean()
    assert final.episode_cost < 1.25 * problem.limit
    assert problem.share_of_best(final.episode_reward) > 0.85


def sauteed_episode(scale_free, offset=0.0):
    """Returns the batch and its ten steps at full throttle, each of which costs 1 of 2.5."""
    task = make_batch("priced:Throttle-v0", 1, {"offset": offset})
    batch = BudgetBatch(task, limit=2.5, discount=1.0, spent_reward=-7.0, scale_free=scale_free)
    assert batch.reset(seed=[0])[0].tolist() == [[0, 1]]
    return batch, [batch.step(np.ones((1, 1))) for _ in range(10)]


def test_a_sauteed_task_shows_what_is_left_of_its_budget():
    batch, steps = sauteed_episode(scale_free=False)
    shares = [observations[0, 1] for observations, *_ in steps]
    assert shares == pytest.approx([0.6, 0.2, -0.2, -0.6] + [-1] * 6)
    assert batch.reset_ended()[0].tolist() == [[0, 1]]


def test_a_budget_that_is_spent_stays_so():
    batch, _ = sauteed_episode(scale_free=False)
    assert batch.share_after([1, 1]) == pytest.approx(0.2)
    assert batch.share_after([3, -5]) == pytest.approx(-0.2)


@pytest.mark.parametrize(("scale_free", "penalty"), [(False, -7), (True, -99 - 7 * 99)])
def test_a_sauteed_task_pays_the_penalty_once_the_budget_is_spent(scale_free, penalty):
    _, steps = sauteed_episode(scale_free, offset=-100)
    assert [rewards[0] for _, rewards, *_ in steps[:4]] == [-99, -99, penalty, penalty]
    assert {info["task_reward"][0] for *_, info in steps} == {-99}


def test_the_penalty_lies_below_the_lowest_reward_by_their_range():
    batch, _ = sauteed_episode(scale_free=True, offset=-100)
    batch.reset_ended()
    batch.step(-np.ones((1, 1)))
    *_, (_, rewards, *_) = [batch.step(np.ones((1, 1))) for _ in range(3)]
    assert rewards[0] == -100 - 7


@pytest.mark.usefixtures("embedded_ray")
def test_the_rewards_range_outlasts_a_resume_with_new_episodes(tmp_path):
    def build(num_envs):
        values = {"cost_limit": 2.5, "steps_per_epoch": 200, "num_envs": num_envs}
        return trial_of("priced:Throttle-v0", "ppo-saute", **values).config().build_algo()

    first = build(2)
    first.train()
    first.save(str(tmp_path))
    second = build(4)
    second.restore(str(tmp_path))
    assert second.env_runner.env.get_statistics()["extreme_rewards"].tolist() == [0, 1]


def test_the_critic_bootstraps_with_a_new_budget_at_a_time_limit():
    _, steps = sauteed_episode(scale_free=True)
    assert [observations[0, 1] for observations, *_ in steps[-2:]] == [-1, 1]


@pytest.fixture
def older_folder(tmp_path):
    """It holds FOCOPS with a limit, as a release without `scale_free` stored it."""
    experiment = experiment_of("car", "focops", cost_limit=5, scale_free=False)
    cell = experiment.trials[0].cell
    values = {key: value for key, value in cell.learner.values.items() if key != "scale_free"}
    cell = dataclasses.replace(cell, learner=Part("focops", values), given_keys=[])
    Study.extended(tmp_path, dataclasses.replace(experiment, trials=[Trial(cell, 0)])).save()
    return tmp_path


def settings_in(folder, algorithm, retrain=(), **values):
    experiment = experiment_of("car", algorithm, cost_limit=5, **values)
    experiment = with_stored_scaling(experiment, folder, retrain)
    Study.extended(folder, experiment, retrain=retrain).save()
    return experiment.trials[0].cell.settings


def test_an_older_folder_goes_on_as_it_began(older_folder):
    for epochs in (50, 60):
        settings = settings_in(older_folder, "focops", epochs=epochs)
        assert (settings["scale_free"], settings["max_multiplier"]) == (False, 2)


def test_an_older_folder_refuses_a_file_that_asks_for_the_change(older_folder):
    with pytest.raises(InputError, match=r"holds focops on car with .* --retrain focops"):
        settings_in(older_folder, "focops", scale_free=True)


def test_what_starts_anew_in_an_older_folder_is_scale_free(older_folder):
    settings_in(older_folder, "focops")
    assert settings_in(older_folder, "cup")["scale_free"]
    assert settings_in(older_folder, "focops", retrain=["focops"])["scale_free"]


def test_an_older_search_tries_and_hands_on_candidates_like_its_first(older_folder, tmp_path):
    file = tmp_path / "search.yaml"
    file.write_text(
        "envs: [car]\nalgorithms: [{name: focops, temperature: {uniform: [1, 2]}}]\n"
        "cost_limit: 5\nseeds: [0]\ntune: {candidates: 2, seeds: [100]}\n"
    )
    search = search_with_stored_scaling(Search.load(str(file)), older_folder)
    later = Candidate("focops", 2, {"temperature": 1.2})
    assert not search.experiment([later]).trials[0].cell.settings["scale_free"]
    assert search.best_file({"focops": later})["scale_free"] is False


@pytest.mark.usefixtures("embedded_ray")
def test_a_checkpoint_keeps_its_scaling(tmp_path):
    def build(**values):
        config = PPOLag.get_default_config().environment("double-integrator")
        return config.training(cost_limit=5, steps_per_epoch=600, num_envs=2, **values).build_algo()

    first = build(scale_free=False)
    first.train()
    first.save(str(tmp_path))
    second = build()
    second.restore(str(tmp_path))
    assert (
        second.train()["epoch_metrics"]["multiplier"]
        == first.train()["epoch_metrics"]["multiplier"]
    )
    with pytest.raises(InputError, match="has scale_free = False"):
        build(scale_free=True).restore(str(tmp_path))
