"""The first-order learners' updates, against torch's Adam on each paper's loss."""

import copy

import numpy as np
import pytest
import torch
from autograd import close, double, reference
from support import trial_of
from torch.distributions import Categorical, Normal, TanhTransform, kl_divergence

from barrierbench.algos.learners.advantages import centred, estimate
from barrierbench.algos.learners.replay import Replay
from barrierbench.algos.rllib.steps import Steps

pytestmark = pytest.mark.usefixtures("embedded_ray")
RATE, MULTIPLIER = 0.004, 0.7
SMALL = {"steps_per_epoch": 600, "num_envs": 3, "hidden_size": 8}


def learner_of(algorithm):
    (answer,) = algorithm.learner_group.foreach_learner(lambda learner: learner)
    return answer.get()


def clipped(ratio, advantages):
    return torch.minimum(ratio * advantages, ratio.clamp(0.95, 1.05) * advantages).mean()


def ppo(ratio, kl, reward, cost, excess):
    return -clipped(ratio, reward)


def ppo_lag(ratio, kl, reward, cost, excess):
    return -clipped(ratio, (reward - MULTIPLIER * cost) / (1 + MULTIPLIER))


def focops(ratio, kl, reward, cost, excess):
    return ((kl - ratio * (reward - MULTIPLIER * cost) / 1.5) * (kl.detach() <= 0.001)).mean()


def projection(ratio, kl, reward, cost, excess):
    return (kl + MULTIPLIER * (1 - 0.99 * 0.97) / (1 - 0.99) * ratio * cost).mean()


def p3o(ratio, kl, reward, cost, excess):
    return -clipped(ratio, reward) + 20 * torch.relu(-clipped(ratio, -cost) + excess)


FIXED = {"initial_multiplier": MULTIPLIER, "multiplier_rate": 0}
CLIP = {"clip_range": 0.05}
METHODS = {
    "ppo": ("ppo", CLIP, [ppo]),
    "ppo-lag": ("ppo-lag", CLIP | FIXED, [ppo_lag]),
    "focops": ("focops", FIXED | {"kl_bound": 0.001}, [focops]),
    "cup": ("cup", CLIP | FIXED, [ppo, projection]),
    "p3o over its limit": ("p3o", CLIP, [p3o]),
    "p3o under its limit": ("p3o", CLIP | {"cost_limit": 1000}, [p3o]),
}


@pytest.mark.parametrize("env", ["double-integrator", "tasks:Gears-v0"])
@pytest.mark.parametrize("name", METHODS)
def test_an_update_is_adam_on_the_paper_s_loss(name, env):
    method, values, losses = METHODS[name]
    values = SMALL | values | {"passes": 3, "minibatch": 200, "stop_kl": 100, "learning_rate": RATE}
    algorithm = trial_of(env, method, scale_targets=False, **values).config().build_algo()
    learner = learner_of(algorithm)
    before = copy.deepcopy(dict(learner.networks.named_children()))
    rng = copy.deepcopy(learner.rng)
    algorithm.train()
    rollout = algorithm.rollout

    def advantages_of(critic, gains, standardise):
        advantages, returns = estimate(rollout, gains, critic.values, 0.99, 0.97)
        return double(centred(advantages, standardise)), double(returns)

    reward, returns = advantages_of(before["critic"], rollout.rewards, True)
    cost, _ = advantages_of(before.get("cost_critic", before["critic"]), rollout.costs, False)
    excess = rollout.episode_mean(rollout.episode_costs) - values.get("cost_limit", 0)
    policy = before["policy"]
    weights, log_std = double(policy.array, grad=True), double(policy.log_std_array(), grad=True)
    inputs, actions = double(rollout.observations), double(rollout.actions)
    choices = policy.choices.tolist()
    if choices:
        actions = ((actions + 1) / 2 * (double(choices) - 1)).round()

    def axes(weights, log_std, rows):
        outputs = reference(weights, policy.sizes, inputs[rows])
        if choices:
            return [Categorical(logits=logits) for logits in outputs.split(choices, dim=1)]
        return list(map(Normal, outputs.T, log_std.exp()))

    def log_density(axes, rows):
        return sum(axis.log_prob(taken) for axis, taken in zip(axes, actions[rows].T, strict=True))

    old = log_density(axes(weights, log_std, slice(None)), slice(None)).detach()
    optimizer = torch.optim.Adam([weights, log_std], RATE)
    minibatches = []
    for loss in losses:
        anchor = weights.detach().clone(), log_std.detach().clone()
        minibatches.append([rows for _ in range(3) for rows in np.split(rng.permutation(600), 3)])
        for rows in minibatches[-1]:
            now = axes(weights, log_std, rows)
            ratio = (log_density(now, rows) - old[rows]).exp()
            kl = sum(map(kl_divergence, now, axes(*anchor, rows)))
            optimizer.zero_grad()
            loss(ratio, kl, reward[rows], cost[rows], excess).backward()
            optimizer.step()
    trained = learner.networks.policy
    close(trained.array - policy.array, weights - double(policy.array), 2e-3)
    np.testing.assert_allclose(trained.log_std_array(), log_std.detach(), atol=1e-4)

    critic = double(before["critic"].array, grad=True)
    optimizer = torch.optim.Adam([critic], 3e-4)
    for rows in minibatches[0]:
        optimizer.zero_grad()
        predicted = reference(critic, before["critic"].sizes, inputs[rows])[:, 0]
        (predicted - returns[rows]).square().mean().backward()
        optimizer.step()
    close(learner.networks.critic.array, critic, 1e-5)


def test_sac_lag_s_gradients_are_autograd_s(rng):
    values = SMALL | {"warmup_steps": 300, "minibatch": 70, "initial_multiplier": 1.0}
    algorithm = trial_of("fixed-wing", "sac-lag", **values).config().build_algo()
    algorithm.train()
    learner = learner_of(algorithm)
    networks = learner.networks
    learner.variables["multiplier"] = MULTIPLIER
    batch = learner.replay.at(rng.integers(600, size=70), 3, 0.99)
    noise = rng.standard_normal((70, 3), np.float32)
    policy = double(networks.policy.array, grad=True)

    def drawn(observations):
        mean, log_std = reference(policy, networks.policy.sizes, observations, torch.relu).chunk(
            2, 1
        )
        before = mean + log_std.exp() * double(noise)
        slope = TanhTransform().log_abs_det_jacobian(before, before.tanh())
        return before.tanh(), (Normal(mean, log_std.exp()).log_prob(before) - slope).sum(1)

    def q(weights, observations, actions):
        pairs = torch.cat([observations, actions], 1)
        return reference(weights, networks.q["cost"].sizes, pairs, torch.relu)[:, 0]

    later = double(batch.later_observations)
    actions, log_densities = drawn(later)
    futures = {k: q(double(v.array), later, actions) for k, v in networks.target_q.items()}
    soft = torch.minimum(futures["first"], futures["second"]) - learner.temperature * log_densities
    observations = double(batch.observations)
    for name, gradient in learner.critic_gradients(batch, noise).items():
        column, future = (1, futures[name]) if name == "cost" else (0, soft)
        target = double(batch.returns[:, column]) + double(batch.discounts) * future.detach()
        weights = double(networks.q[name].array, grad=True)
        (q(weights, observations, double(batch.actions)) - target).square().mean().backward()
        close(gradient, weights.grad)

    actions, log_densities = drawn(observations)
    now = {k: q(double(v.array), observations, actions) for k, v in networks.q.items()}
    gain = torch.minimum(now["first"], now["second"]) - MULTIPLIER * now["cost"]
    ((learner.temperature * log_densities - gain).mean() / (1 + MULTIPLIER)).backward()
    gradient, ours = learner.policy_gradient(batch.observations, noise)
    close(gradient, policy.grad)
    close(ours, log_densities)


def test_stored_returns_stop_at_an_ending_and_bootstrap_only_at_a_time_limit():
    steps = Steps((6, 2), 1, 0, 1)
    steps.observations[:] = np.arange(12).reshape(6, 2, 1)
    steps.next_observations[:] = 100 + steps.observations
    steps.actions[:] = 0
    steps.costs[:] = 0
    steps.terminated[:] = steps.truncated[:] = False
    steps.terminated[2, 0] = steps.truncated[2, 1] = True
    replay = Replay(10, 2, 1, 1)
    for step in range(6):
        replay.add(steps, step, np.ones(2))

    # The ring has wrapped, so the rows 0 and 1 hold the last step.
    batch = replay.at(np.array([2, 3, 6, 8, 0]), 3, 0.5)
    assert batch.observations.ravel().tolist() == [2, 3, 6, 8, 10]
    assert batch.returns[:, 0].tolist() == [1.5, 1.5, 1.75, 1.5, 1]
    assert batch.later_observations.ravel().tolist() == [104, 105, 110, 110, 110]
    assert batch.discounts.tolist() == [0, 0.25, 0.125, 0.25, 0.5]
