import numpy as np
import pytest
from support import OVERRIDES, trial_of

from barrierbench.algos.overrides import SafeActions, make_override
from barrierbench.common.inputs import InputError
from barrierbench.envs import make_env, make_system
from barrierbench.envs.adapters.uncertain_env import UncertainVectorEnv

COUNT = 16


def hostile(system, name, rng, steps=400, **settings):
    """The lowest true margin, and the share of steps with the guarantee."""
    env = SafeActions(
        UncertainVectorEnv(system, COUNT, held=np.arange(COUNT) > 3), name, **settings
    )
    env.reset(seed=0)
    margins, guaranteed = [], []
    for step in range(steps):
        if step % 80 == 0:
            actions = rng.uniform(-2, 2, env.action_space.shape)
        info = env.step(actions if step % 7 else actions * np.nan)[4]
        margins.append(system.margin(info["true_state"]))
        guaranteed.append(info["guaranteed"])
    assert env.override.rejected_steps == 0
    return np.min(margins), np.mean(guaranteed)


@pytest.mark.parametrize(
    ("system_name", "name"),
    [
        *(("double-integrator", name) for name in (*OVERRIDES, "plugins:Halfway")),
        *(("fixed-wing", "bf-line"), ("car", "bf-line")),
    ],
)
def test_robust_overrides_are_safe_and_plain_ones_say_that_they_are_not(system_name, name, rng):
    system = make_system(system_name, uncertainty="standard")
    lowest, guaranteed = hostile(system, name, rng)
    assert 0 <= lowest < 0.2
    assert guaranteed == 1
    lowest, guaranteed = hostile(system, name, rng, steps=100, robust=False)
    assert lowest < -1e-3
    assert guaranteed == 0


@pytest.mark.parametrize("delay", [0, 2])
def test_robust_overrides_are_safe_at_other_delays(system_name, delay, rng):
    parts = dict.fromkeys(("parameters", "disturbance", "noise"), "standard")
    system = make_system(system_name, uncertainty=parts | {"delay": delay})
    assert hostile(system, "bf-line", rng)[0] >= 0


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


def test_verify_passes_the_robust_model_and_breaks_the_others(system_name, cli):
    command = "verify", system_name, "--set=uncertainty=standard", "--states=1000", "--episodes=8"
    assert cli(*command)[0] == 0
    for flag in ("--set=robust=false", "--error-scale=4"):
        status, output = cli(*command, flag)
        assert status == 1
        assert "Counterexample to “episodes stay safe under" in output


def test_tyres_that_slip_break_the_plain_override_and_no_bound_covers_them(capsys):
    import slipping_tyres

    plain, robust = slipping_tyres.main(episodes=3, steps=120)
    assert plain > robust == 0
    assert "Declaring that is refused" in capsys.readouterr().out
