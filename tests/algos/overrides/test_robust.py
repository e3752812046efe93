import numpy as np
import pytest
from support import trial_of
from worst_errors import (
    assert_only_the_robust_override_is_safe,
    assert_verify_passes_only_the_robust_model,
)

from barrierbench.algos.overrides import SafeActions, make_override
from barrierbench.common.inputs import InputError
from barrierbench.envs import make_env, make_system


@pytest.mark.slow
def test_robust_overrides_are_safe_and_plain_ones_say_that_they_are_not(system_name, rng):
    assert_only_the_robust_override_is_safe(system_name, "bf-line", rng)


def test_a_delay_needs_the_pending_controls_and_they_matter():
    override = make_override("bf-line", make_system("double-integrator", uncertainty="standard"))
    states, nominal = [[0.9, -1.0]] * 2, [[-1.0]] * 2
    decision = override.decide(states, nominal, pending=[[[1.0]], [[-1.0]]])
    assert decision.controls[0] < decision.controls[1]
    with pytest.raises(ValueError, match="needs pending"):
        override(states, nominal)
    with pytest.warns(RuntimeWarning, match="not guaranteed"):
        decision = override.decide([[-0.01, 0], [-0.03, 0]], nominal, np.zeros((2, 1, 1)))
    assert decision.guaranteed.tolist() == [True, False]


@pytest.mark.parametrize(
    ("name", "bounds", "reason"),
    [
        ("fixed-wing", {"disturbance": {"speed": 0.2}}, "cannot undo the errors of the speed"),
        ("fixed-wing", {"disturbance": {"z": 0.5}}, "holding the altitude"),
        ("car", {"noise": {"y": 0.9}}, "from a lane's centre"),
        ("double-integrator", {"disturbance": {"speed": 0.1}}, "more than the actuator can undo"),
    ],
)
def test_bounds_that_are_too_large_are_refused_for_robust_overrides_only(name, bounds, reason):
    with pytest.raises(InputError, match=reason):
        trial_of(name, "bf-line", uncertainty=bounds)
    trial_of(name, "bf-line", uncertainty=bounds, robust=False)


@pytest.mark.parametrize(
    ("name", "errors"), [("boat:Boat", {"delay": 1}), ("point-circle-2", {"noise": {"x": 0.03}})]
)
@pytest.mark.slow
def test_declared_errors_without_a_robust_model_are_refused(name, errors):
    with pytest.raises(InputError, match="no robust_model"):
        trial_of(name, "bf-line", uncertainty=errors)
    inner = make_env(name, uncertainty=errors)
    with pytest.raises(InputError, match=r"no robust_model.*require_guarantee: false"):
        SafeActions(inner, "bf-line")
    with pytest.warns(RuntimeWarning, match="no robust_model"):
        env = SafeActions(inner, "bf-line", require_guarantee=False)
    env.reset(seed=0)
    assert not env.step(np.zeros(env.action_space.shape))[4]["guaranteed"]


def test_verify_passes_the_robust_model_and_breaks_the_others(cli):
    assert_verify_passes_only_the_robust_model("double-integrator", cli)
