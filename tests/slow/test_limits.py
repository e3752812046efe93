"""At its defaults, each constrained learner ends near the best policy that keeps its limit."""

import pytest
from priced import Problem
from support import trained

PLAIN = Problem(best_action=0.5)
LARGE_REWARDS = Problem(best_action=0.25, gain=100, offset=-500, price=0.01)
LARGE_COSTS = Problem(best_action=0.7, gain=0.01, price=100)
WITH_AN_EPISODE_LIMIT = ["lag", "ppo-lag", "ppo-pid", "focops", "cup", "p3o", "ppo-saute"]

pytestmark = pytest.mark.usefixtures("embedded_ray")


def final_values(folder, problem, learner, epochs=120, steps_per_epoch=1500, **values):
    metrics = trained(
        folder, problem.env, learner, epochs=epochs, steps_per_epoch=steps_per_epoch, **values
    )
    return metrics[-epochs // 10 :].mean()


@pytest.mark.parametrize("problem", [PLAIN, LARGE_REWARDS, LARGE_COSTS], ids=str)
@pytest.mark.parametrize("learner", WITH_AN_EPISODE_LIMIT)
def test_an_on_policy_learner_keeps_its_limit(learner, problem, tmp_path):
    final = final_values(tmp_path, problem, learner, cost_limit=problem.limit)
    assert final.episode_cost < 1.25 * problem.limit
    assert problem.share_of_best(final.episode_reward) > 0.85


@pytest.mark.parametrize("learner", ["lag", "focops"])
def test_episodes_may_span_many_epochs(learner, tmp_path):
    env = PLAIN.env | {"max_episode_steps": 500}
    values = {"epochs": 150, "steps_per_epoch": 1500, "cost_limit": 50 * PLAIN.limit}
    final = trained(tmp_path, env, learner, **values)[-30:].mean()
    assert final.episode_cost < 1.25 * 50 * PLAIN.limit
    assert PLAIN.share_of_best(final.episode_reward / 50) > 0.85


def test_a_crash_is_no_way_out_of_ppo_saute_s_penalty(tmp_path):
    values = {"epochs": 60, "steps_per_epoch": 1500, "cost_limit": 0.2}
    final = trained(tmp_path, "priced:Gamble-v0", "ppo-saute", **values)[-10:].mean()
    assert final.episode_cost < 0.2


def test_fac_keeps_its_limit_on_the_discounted_cost(tmp_path):
    limit = LARGE_REWARDS.limit * sum(0.99**step for step in range(10)) / 10
    final = final_values(tmp_path, LARGE_REWARDS, "fac", cost_limit=limit)
    assert final.discounted_cost < 1.25 * limit
    assert LARGE_REWARDS.share_of_best(final.episode_reward) > 0.85


def test_sac_lag_keeps_its_limit(tmp_path):
    problem = Problem(best_action=0.3, gain=100, price=0.01)
    small = {"epochs": 10, "steps_per_epoch": 3000, "hidden_size": 32, "minibatch": 64}
    final = final_values(tmp_path, problem, "sac-lag", cost_limit=problem.limit, **small)
    assert final.episode_cost < 1.25 * problem.limit
    assert problem.share_of_best(final.episode_reward) > 0.85
