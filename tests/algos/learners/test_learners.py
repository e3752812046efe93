import numpy as np
import pandas as pd
import pytest
from ray.rllib.algorithms.algorithm import Algorithm
from support import BASELINES, trial_of

from barrierbench.algos.networks import mlp, regression
from barrierbench.algos.rllib import rollout
from barrierbench.algos.rllib.algorithm import EPOCH_METRICS
from barrierbench.bench.run.precompile import compile_networks
from barrierbench.bench.run.training import Training

pytestmark = pytest.mark.usefixtures("embedded_ray")


def train(env, method, epochs, **values):
    values = {"steps_per_epoch": 3000} | ({} if "ppo" in method else {"critic_steps": 20}) | values
    algorithm = trial_of(env, method, epochs=epochs, **values).config().build_algo()
    assert isinstance(algorithm, Algorithm)
    return algorithm, pd.DataFrame(algorithm.train()[EPOCH_METRICS] for _ in range(epochs))


@pytest.fixture(scope="module")
def unconstrained():
    return train("double-integrator", "trpo", 60)[1]


def test_the_kernels_that_are_compiled_ahead_are_those_that_training_uses(unconstrained):
    kernels = mlp.forward, mlp.vjp, mlp.jvp, regression.fit
    kernels += mlp.layer, rollout.episode_totals, rollout.discounted_sums
    used = [set(kernel.signatures) for kernel in kernels]
    compile_networks()
    assert [set(kernel.signatures) for kernel in kernels] == used


def test_trpo_learns_inside_its_trust_region(unconstrained):
    assert unconstrained.episode_reward.iloc[-1] > unconstrained.episode_reward[0] + 100
    assert unconstrained.kl.between(0, 0.02).all()
    assert unconstrained.unsafe_episodes.is_monotonic_increasing


# USL's policy never sees the cost, and learns to push against the correction.
@pytest.mark.parametrize(
    ("method", "share"),
    [("lag", 0.5), ("fac", 0.5), ("cpo", 0.5), ("usl", 0.8), ("ppo-lag", 0.5), ("ppo-pid", 0.5)],
)
@pytest.mark.slow
def test_constrained_baselines_end_with_less_cost_than_trpo(method, share, unconstrained):
    # Adam's usual rate suits hundreds of epochs.
    values = {"multiplier_rate": 0.5} if method == "ppo-lag" else {}
    metrics = train("double-integrator", method, 60, **values)[1]
    assert metrics.episode_cost[-5:].mean() < share * unconstrained.episode_cost[-5:].mean()


def test_ppo_learns_and_stops_its_passes_at_the_kl():
    metrics = train("double-integrator", "ppo", 15, stop_kl=0.002)[1]
    assert metrics.episode_reward.iloc[-1] > metrics.episode_reward[0] + 20
    assert (metrics.passes < 10).any()
    assert ((metrics.passes == 10) | (metrics.kl > 0.002)).all()


def test_lags_multiplier_rises_over_the_limit_and_falls_to_zero_under_it():
    over = train("double-integrator", "lag", 3)[1]
    under = train(
        "double-integrator", "lag", 3, cost_limit=200, initial_multiplier=1, scale_free=False
    )[1]
    np.testing.assert_allclose(over.multiplier, 0.005 * over.episode_cost.cumsum())
    assert 1 > under.multiplier[0] > under.multiplier[2] == 0


@pytest.mark.parametrize(("cost_limit", "sign"), [(0, 1), (200, -1)])
def test_facs_multiplier_rises_over_the_limit_and_falls_under_it(cost_limit, sign):
    algorithm = train("double-integrator", "fac", 1, cost_limit=cost_limit)[0]
    module, observations = algorithm.env_runner.module, algorithm.rollout.observations
    before = module.multipliers(observations).detach()
    algorithm.train()
    assert sign * (module.multipliers(observations).detach() - before).mean() > 0
    assert before.std() > 0


@pytest.mark.parametrize("method", ["lag", "fac", "cpo"])
def test_an_epoch_without_an_ending_has_no_episode_metrics_and_no_nan(method):
    metrics = train("double-integrator", method, 2, steps_per_epoch=300)[1]
    assert "episode_reward" not in metrics
    assert np.isfinite(metrics.to_numpy()).all()


def test_usl_lowers_q_and_only_after_its_burn_in():
    algorithm, metrics = train("double-integrator", "usl", 6)
    assert (metrics.override_rate > 0).tolist() == [False] * 2 + [True] * 4
    module, rollout = algorithm.env_runner.module, algorithm.rollout
    before, after = (
        module.cost_q.values(np.hstack([rollout.observations, actions]))
        for actions in (
            rollout.nominal_actions,
            module.correct(rollout.observations, rollout.actions).clip(-1, 1),
        )
    )
    assert (after <= before + 1e-3).mean() > 0.95
    assert after.mean() < before.mean()


@pytest.mark.parametrize("method", ["bf-line", "ppo+bf-single"])
@pytest.mark.slow
def test_a_penalty_lowers_the_override_rate_and_leaves_the_reward_the_task_s(method):
    free = train("double-integrator", method, 12)[1]
    charged = train("double-integrator", method, 12, override_penalty=3, penalty_ramp=0.1)[1]
    assert charged.episode_reward[0] == free.episode_reward[0]
    assert charged.override_rate.iloc[-1] < 0.5 * free.override_rate.iloc[-1]


@pytest.mark.slow
def test_proposals_get_safer_with_training():
    metrics = train("fixed-wing", "bf-lag", 10)[1]
    assert metrics.proposal_unsafe_rate[-3:].mean() < 0.7 * metrics.proposal_unsafe_rate[:2].mean()
    assert metrics.unsafe_episodes.max() == 0


def test_the_policy_learns_from_its_own_action_and_the_env_gets_the_safe_one():
    algorithm, metrics = train("fixed-wing", "bf-line", 1)
    rollout, override = algorithm.rollout, algorithm.override
    assert 0 < metrics.override_rate[0] < 1
    expected = override.on_actions(rollout.states, rollout.actions)
    np.testing.assert_array_equal(rollout.applied_actions, expected)
    rows, system = np.flatnonzero(rollout.successors >= 0), override.system
    moved = system.step(rollout.states[rows], system.to_controls(expected[rows]))
    np.testing.assert_array_equal(moved, rollout.states[rollout.successors[rows]])


def test_time_rows_are_measured_and_exclusive():
    times = train("car", "bf-lag", 2)[1].filter(regex="^time_").iloc[-1]
    assert len(times) == 15
    # "other" is what the rows leave of the epoch. Rows that overlapped would make it negative.
    assert (times.drop("time_correction") > 0).all()


@pytest.mark.parametrize("method", BASELINES)
def test_baselines_run_on_a_gymnasium_id(method):
    metrics = train("plugins:Bandit-v0", method, 4, steps_per_epoch=600)[1]
    assert (metrics.episode_length == 10).all()
    assert 2 < metrics.episode_cost[0] < 8
    if method == "trpo":
        assert metrics.episode_reward.iloc[-1] > metrics.episode_reward[0] + 3


def test_a_metric_name_that_mlflow_would_refuse_fails_the_trial(tmp_path):
    training = Training(trial_of("car", "plugins:BadlyNamed", steps_per_epoch=60), str(tmp_path))
    with pytest.raises(ValueError, match="cannot name a metric"):
        training.advance(0)


def test_gaps_are_measured_in_the_last_epoch(tmp_path):
    trial = trial_of("fixed-wing", "bf-line", epochs=2, steps_per_epoch=300, gap_states=20)
    training = Training(trial, str(tmp_path))
    training.advance(1e9)
    first, last = training.history
    assert "gap_grid" not in first
    assert last["gap_samples"] == 20
    assert (
        last["gap_bf_optimal"] < last["gap_applied"] == last["gap_bf_line"] < last["gap_bf_single"]
    )


@pytest.mark.parametrize("seed", range(3))
def test_cpo_improves_where_cost_and_limit_are_both_zero(seed):
    task = {"name": "tasks:Thermostat-v0", "cost": "zero"}
    metrics = train(task, "cpo", 6, seeds=seed, steps_per_epoch=600)[1]
    assert (metrics.kl > 0).all()
    assert metrics.episode_reward.iloc[-1] > metrics.episode_reward[0]


@pytest.mark.parametrize("per_step", [True, False])
def test_cpo_s_excess_is_that_of_a_step_or_of_an_episode(per_step):
    values = {"cost_limit": 3, "excess_per_step": per_step}
    algorithm, metrics = train("double-integrator", "cpo", 1, steps_per_epoch=9000, **values)
    excess = (metrics.episode_cost[0] - 3) / (metrics.episode_length[0] if per_step else 1)
    assert algorithm.learner_group._learner.variables["excess"] == pytest.approx(excess)


def test_a_policy_that_takes_no_step_is_named():
    with pytest.warns(UserWarning, match="no step for 10 epochs: set normalise_observations"):
        train("car", "trpo", 10, steps_per_epoch=60, max_kl=1e-30)
