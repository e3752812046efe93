"""The built-in robust models, with the other searches and at other delays."""

import pytest
from support import OVERRIDES
from worst_errors import (
    assert_only_the_robust_override_is_safe,
    assert_verify_passes_only_the_robust_model,
    hostile_run,
)

from barrierbench.envs import make_system

OTHER_OVERRIDES = [name for name in OVERRIDES if name != "bf-line"]


@pytest.mark.parametrize("name", [*OTHER_OVERRIDES, "plugins:Halfway"])
def test_robust_overrides_are_safe_and_plain_ones_say_that_they_are_not(name, rng):
    assert_only_the_robust_override_is_safe("double-integrator", name, rng)


@pytest.mark.parametrize("name", ["fixed-wing", "car"])
def test_verify_passes_the_robust_model_and_breaks_the_others(name, cli):
    assert_verify_passes_only_the_robust_model(name, cli)


@pytest.mark.parametrize("delay", [0, 2])
def test_robust_overrides_are_safe_at_other_delays(system_name, delay, rng):
    parts = dict.fromkeys(("parameters", "disturbance", "noise"), "standard")
    system = make_system(system_name, uncertainty=parts | {"delay": delay})
    assert hostile_run(system, "bf-line", rng)[0] >= 0


def test_tyres_that_slip_break_the_plain_override_and_no_bound_covers_them(capsys):
    import slipping_tyres

    plain, robust = slipping_tyres.main(episodes=3, steps=120)
    assert plain > robust == 0
    assert "Declaring that is refused" in capsys.readouterr().out
