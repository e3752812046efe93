"""Every hand-derived derivative against autograd, and each estimator against its definition."""

import numpy as np
import pytest
import scipy.optimize
import torch
from autograd import close, double, reference
from support import overridden

from barrierbench.algos.clock import Clock
from barrierbench.algos.learners.advantages import estimate
from barrierbench.algos.learners.cpo import constrained_step
from barrierbench.algos.learners.multipliers import RULES
from barrierbench.algos.learners.trust_region import TrustRegion, conjugate_gradient, to_boundary
from barrierbench.algos.learners.usl import _descend
from barrierbench.algos.networks import mlp, regression
from barrierbench.algos.networks.modules import Critic, Linearisation, Network
from barrierbench.algos.networks.policies import CategoricalPolicy, GaussianPolicy
from barrierbench.algos.overrides import make_override
from barrierbench.algos.overrides.search.lagrangian import constraint_gradient
from barrierbench.algos.overrides.search.proposal import _inputs
from barrierbench.algos.rllib.rollout import Rollout
from barrierbench.algos.settings import LagSettings, Settings
from barrierbench.envs import make_system

SIZES = [4, 6, 6, 2]
ROWS = 300


def test_tanh_has_float32_accuracy():
    values = np.linspace(-30, 30, 100_001, dtype=np.float32)[None]
    expected = np.tanh(values.astype(float))
    mlp.activate(values)
    np.testing.assert_allclose(values, expected, rtol=1e-6)


@pytest.mark.parametrize("sizes", [SIZES, [4, 64, 64, 2], [4, 100, 2], [4, 37, 37, 37, 2]])
def test_network_derivatives(sizes, rng):
    network, inputs = Network(sizes, rng), rng.normal(size=(ROWS, 4))
    point, weights = Linearisation(network, inputs), double(network.array)
    upstream, step = rng.normal(size=(ROWS, 2)), rng.normal(size=len(weights))

    def function(weights):
        return reference(weights, sizes, double(inputs))

    close(point.outputs, function(weights))
    close(network.predict(inputs), function(weights))
    close(point.jvp(step), torch.autograd.functional.jvp(function, weights, double(step))[1])
    expected = torch.autograd.functional.vjp(function, weights, double(upstream))[1]
    close(point.vjp(upstream), expected)
    (network(inputs) * double(upstream)).sum().backward()
    close(network.weights.grad, expected)


@pytest.mark.parametrize("positive", [False, True])
def test_critic_gradient_and_rescaling(positive, rng):
    critic, inputs = Critic([4, 6, 6, 1], rng, positive), rng.normal(size=(ROWS, 4))
    targets, before = rng.uniform(0, 20, ROWS), critic.values(inputs)
    critic.rescale(targets)
    close(critic.values(inputs), before)
    weights, scale = double(critic.array, grad=True), float(critic.scale)
    values = scale * reference(weights, [4, 6, 6, 1], double(inputs))[:, 0]
    values = torch.nn.functional.softplus(values) if positive else values
    (((values - double(targets)) / scale) ** 2).mean().backward()
    data = critic.checked(inputs), targets[:, None].astype(np.float32)
    close(
        regression.error_gradient(critic.array, critic.sizes, scale, positive, *data), weights.grad
    )


class Problem:
    def __init__(self, rng):
        self.policy = GaussianPolicy(SIZES, rng, -0.5)
        self.observations, self.advantages = rng.normal(size=(ROWS, 4)), rng.normal(size=ROWS)
        self.actions = self.policy.predict(self.observations) + 0.6 * rng.normal(size=(ROWS, 2))
        settings = Settings(solver="guard", cg_damping=0.1)
        self.region = TrustRegion(self.policy, self.observations, self.actions, settings, rng)
        self.start = self.parameters()
        self.fisher = torch.autograd.functional.hessian(self.kl, self.start).numpy()
        self.fisher += 0.1 * np.eye(len(self.start))

    def parameters(self):
        return double(np.concatenate([self.policy.array, self.policy.log_std.detach()]))

    def distribution(self, parameters):
        means = reference(parameters[:-2], SIZES, double(self.observations))
        return torch.distributions.Normal(means, parameters[-2:].exp())

    def kl(self, parameters):
        pair = self.distribution(self.start), self.distribution(parameters)
        return torch.distributions.kl_divergence(*pair).sum(1).mean()

    def surrogate(self, parameters):
        new, old = (
            self.distribution(p).log_prob(double(self.actions)) for p in (parameters, self.start)
        )
        return ((new - old).sum(1).exp() * double(self.advantages)).mean()


def test_policy_gradient_fisher_product_and_step(rng):
    problem = Problem(rng)
    region, vector = problem.region, rng.normal(size=len(problem.start))
    gradient = torch.autograd.functional.jacobian(problem.surrogate, problem.start).numpy()
    close(region.gradient(problem.advantages), gradient)
    close(region.fisher_product(vector), problem.fisher @ vector)

    natural = np.linalg.solve(problem.fisher, gradient)
    direction, image = region.natural(gradient)
    step = to_boundary(direction, direction @ image, 0.02)
    close(step, natural * np.sqrt(0.04 / (gradient @ natural)), 1e-3)

    gains = []
    kl = region.line_search(3 * step, lambda change: gains.append(change @ problem.advantages) or 1)
    moved = problem.parameters()
    assert 0.02 * 0.8**2 * 0.9 < kl <= 0.02
    assert kl == pytest.approx(float(problem.kl(moved)), rel=1e-3)
    gain = float(problem.surrogate(moved) - problem.surrogate(problem.start))
    assert gains == [pytest.approx(gain, rel=1e-3)]


def test_a_refused_step_leaves_the_policy_alone(rng):
    problem = Problem(rng)
    assert problem.region.line_search(np.ones(len(problem.start)), lambda change: False) == 0
    assert torch.equal(problem.parameters(), problem.start)


def test_advantages_bootstrap_at_truncation_and_the_end_but_not_at_termination(rng):
    endings = {2: "terminated", 5: "truncated", 7: "epoch"}
    values, next_values, rewards = rng.normal(size=(3, 8))
    blank = dict.fromkeys(Rollout.__dataclass_fields__)
    rollout = Rollout(
        **blank
        | {"observations": values[:, None], "next_observations": next_values[:, None]}
        | {"terminated": np.arange(8) == 2}
        | {"successors": np.array([-1 if t in endings else t + 1 for t in range(8)])}
    )
    advantages, returns = estimate(rollout, rewards, lambda o: o[:, 0], 0.9, 0.8)
    for start in range(8):
        end = min(t for t in endings if t >= start)
        tail = 0 if endings[end] == "terminated" else next_values[end]
        steps = np.arange(start, end + 1)
        errors = rewards[steps] + 0.9 * np.append(values[steps[1:]], tail) - values[steps]
        assert advantages[start] == pytest.approx(errors @ 0.72 ** (steps - start))
        discounted = rewards[steps] @ 0.9 ** (steps - start) + 0.9 ** len(steps) * tail
        assert returns[start] == pytest.approx(discounted)

    _, returns = estimate(rollout, rewards, lambda o: o[:, 0], 0.9, 0.8, return_lambda=0.6)
    for step in set(range(8)) - set(endings):
        future = 0.4 * values[step + 1] + 0.6 * returns[step + 1]
        assert returns[step] == pytest.approx(rewards[step] + 0.9 * future)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("case", "excess", "alignment"),
    [
        ("all of the region is feasible", -2.0, 0.7),
        ("the plane cuts the region but does not bind", -0.3, -0.7),
        ("infeasible now, and the plane does not bind", 0.2, -0.9),
        ("both bind", -0.3, 0.9),
        ("both bind", 0.5, 0.3),
        ("recovery", 1.5, 0.3),
        ("no cost gradient", -0.3, None),
    ],
)
def test_cpo_step_is_scipys_solution(case, excess, alignment, seed):
    """`excess` is in units of the most that a step can change the cost."""
    rng, max_kl = np.random.default_rng(seed), 0.5
    root = np.linalg.cholesky(np.cov(rng.normal(size=(4, 12))))
    fisher, (first, second) = root @ root.T, np.linalg.qr(rng.normal(size=(4, 2)))[0].T
    g = root @ first
    b = root @ (alignment * first + np.sqrt(1 - alignment**2) * second) if alignment else 0 * g
    step = constrained_step(
        g, b, excess, lambda v: conjugate_gradient(lambda x: fisher @ x, v, 10), max_kl
    )

    limits = [lambda x: max_kl - x @ fisher @ x / 2, lambda x: -excess - b @ x]
    objective, limits = (b, limits[:1]) if case == "recovery" else (-g, limits)
    constraints = [{"type": "ineq", "fun": limit} for limit in limits]
    best = scipy.optimize.minimize(
        lambda x: objective @ x, 0 * g, constraints=constraints, tol=1e-12
    )
    np.testing.assert_allclose(step, best.x, atol=1e-4)
    assert (abs(excess + b @ step) < 1e-8) == (case == "both bind")


@pytest.mark.parametrize("threshold", [0.0, 0.7])
@pytest.mark.parametrize("widths", [[6, 6], [64, 64], [64], [64, 64, 64]])
def test_usl_follows_the_gradient_of_q(widths, threshold, rng):
    q = Critic([5, *widths, 1], rng, positive=True)
    observations, nominal = rng.normal(size=(40, 3)), rng.uniform(-1, 1, (40, 2))
    inputs = observations.astype(np.float32)
    corrected = _descend(q.array, q.sizes, inputs, nominal, 5, 0.05, 1.0, threshold)
    for observation, action, ours in zip(observations, nominal, corrected, strict=True):
        for _ in range(5):
            pair = double([*observation, *action], grad=True)
            value = torch.nn.functional.softplus(reference(double(q.array), q.sizes, pair))
            if value <= threshold:
                break
            value.backward()
            action = action - 0.05 * (pair.grad[3:] / pair.grad[3:].abs().max()).numpy()
            if np.abs(action).max() > 1:
                break
        np.testing.assert_allclose(ours, action, atol=1e-4)


def wing_slack(system, states, actions):
    """c_h of the fixed wing high above its floor, written again in torch."""
    p, low, high = system.parameters, double(system.control_low), double(system.control_high)
    thrust, load, bank = (low + (actions + 1) / 2 * (high - low)).T
    speed, pitch = double(states[:, 0]), double(states[:, 1])
    force = p.air_density * speed**2 * p.wing_area / 2
    drag = p.parasitic_drag * force + p.induced_drag * (load * p.weight) ** 2 / force
    pitch_after = pitch + p.dt * p.gravity * (load * bank.cos() - pitch.cos()) / speed
    speed_after = speed + p.dt * p.gravity * ((thrust - drag) / p.weight - pitch.sin())
    parts = 20 - speed_after, speed_after - 15, p.max_pitch - pitch_after.abs()
    return torch.stack(parts).min(0).values - 0.5 * double(system.barrier(states))


def test_gradients_of_the_constraint_and_the_lagrangian(rng):
    system = make_system("fixed-wing")
    states, nominal = overridden(system, rng, 200)
    states[:, 5] = 500
    barriers, actions = system.barrier(states), double(system.to_actions(nominal), grad=True)
    wing_slack(system, states, actions).sum().backward()
    at = states, actions.detach().numpy(), *system.limits, barriers, np.arange(len(states))
    close(constraint_gradient(system, *at), actions.grad)

    proposal = make_override("bf-lag", system).proposal
    inputs = _inputs(system.features(states), nominal, *system.limits)
    loss, gradient, _ = proposal.lagrangian(Clock(), inputs, states, barriers)
    weights = double(proposal.network.array, grad=True)
    proposed = reference(weights, proposal.network.sizes, double(inputs)).tanh()
    capped = wing_slack(system, states, proposed).clamp(max=1e-4)
    expected = (((proposed - actions.detach()) ** 2).sum(1) / 2 - 10 * capped).mean()
    expected.backward()
    assert 0 < (capped < 1e-4).sum() < len(states)
    assert loss == pytest.approx(expected.item(), rel=1e-4)
    close(gradient, weights.grad, 1e-3)


def follow(excesses, **settings):
    settings, memory, multiplier = LagSettings(**settings), {}, 0.0
    for excess in excesses:
        multiplier = max(0, RULES[settings.multiplier_rule](multiplier, excess, memory, settings))
        yield multiplier


def test_the_adam_rule_is_torch_s(rng):
    excesses, multiplier, expected = rng.normal(2, 20, 50), double(0.0, grad=True), []
    optimizer = torch.optim.Adam([multiplier], 0.035)
    for excess in excesses:
        multiplier.grad = double(-excess)
        optimizer.step()
        expected.append(multiplier.data.clamp_(0).item())
    close(list(follow(excesses, multiplier_rule="adam", multiplier_rate=0.035)), np.array(expected))


def test_the_pid_rule_by_hand():
    gains = {"pid_proportional": 1, "pid_integral": 0.1, "pid_derivative": 10}
    found = follow(
        [8, 8, 0, -40, 41], multiplier_rule="pid", pid_smoothing=0.5, pid_delay=2, **gains
    )
    # Smoothed: 4, 6, 3, −18.5, 11.25. Integral: 0.8, 1.6, 1.6, 0, 4.1. Rise: 4, 6, 0, 0, 8.25.
    assert list(found) == pytest.approx([44.8, 67.6, 4.6, 0, 97.85])


def test_a_categorical_policy_against_torch(rng):
    sizes, choices = [4, 6, 6, 6], np.array([3, 1, 2])
    policy = CategoricalPolicy(sizes, rng, choices)
    policy.array[:] *= 3
    inputs, advantages = rng.normal(size=(ROWS, 4)).astype(np.float32), rng.normal(size=ROWS)
    outputs, start = policy.predict(inputs), double(policy.array)
    actions = policy.act(outputs + policy.noise(rng, ROWS))
    chosen = torch.tensor(np.rint((actions + 1) / 2 * (choices - 1)))

    def axes(weights):
        logits = reference(weights, sizes, double(inputs)).split(choices.tolist(), dim=1)
        return [torch.distributions.Categorical(logits=own) for own in logits]

    def log_densities(weights):
        return sum(axis.log_prob(chosen[:, at]) for at, axis in enumerate(axes(weights)))

    def kl(weights):
        return sum(map(torch.distributions.kl_divergence, axes(start), axes(weights))).mean()

    def slope(function):
        return torch.autograd.functional.jacobian(function, start)

    region = TrustRegion(policy, inputs, actions, Settings(solver="guard"), rng)
    close(
        region.gradient(advantages), slope(lambda w: (log_densities(w) * double(advantages)).mean())
    )
    vector = rng.normal(size=len(start))
    close(
        region.fisher_product(vector), torch.autograd.functional.hessian(kl, start) @ double(vector)
    )

    draws = policy.act(outputs[:1] + policy.noise(rng, 40_000))[:, 0]
    close([np.mean(draws == value) for value in (-1, 0, 1)], axes(start)[0].probs[0], 0.02)
    assert region.line_search(0.01 * vector, lambda _: True) == pytest.approx(
        float(kl(double(policy.array))), rel=1e-3
    )
