import numpy as np
import scipy.optimize
from support import overridden

from barrierbench.algos.overrides import make_override
from barrierbench.algos.overrides.qp import nearest_in_half_space
from barrierbench.envs import make_system


def test_the_program_s_answer_is_scipy_s(rng):
    for _ in range(100):
        action, gradient = rng.uniform(-1, 1, 3), rng.normal(size=3) * (rng.random(3) < 0.8)
        needed = rng.uniform(0, 2)
        ours = action.copy()
        nearest_in_half_space(ours, gradient, needed)
        if np.abs(gradient).sum() - gradient @ action < needed:
            np.testing.assert_array_equal(ours, np.where(gradient, np.sign(gradient), action))
            continue
        constraint = scipy.optimize.LinearConstraint(gradient, gradient @ action + needed)
        best = scipy.optimize.minimize(
            lambda point, action=action: np.sum((point - action) ** 2),
            action,
            bounds=[(-1, 1)] * 3,
            constraints=constraint,
            tol=1e-12,
        )
        np.testing.assert_allclose(ours, best.x, atol=1e-5)


def test_the_gate_rejects_just_the_answers_that_are_unsafe_without_it(rng, recwarn):
    system = make_system("fixed-wing")
    states, nominal = overridden(system, rng, 300)
    gated = make_override("bf-qp", system)
    assert system.constraint(states, gated(states, nominal)).min() >= -1e-9
    answers = make_override("bf-qp", system, gated=False)(states, nominal)
    unsafe = np.count_nonzero(system.constraint(states, answers) < 0)
    assert 0 < unsafe < len(states)
    assert gated.rejected_steps == unsafe
