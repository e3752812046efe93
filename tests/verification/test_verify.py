import shlex

import pytest


@pytest.mark.parametrize(
    "name", ["fixed-wing", "car", "double-integrator", "boat:Boat", "quadrotor:Quadrotor"]
)
def test_sound_barriers_survive(cli, name):
    status, output = cli("verify", name, "--states", 20_000, "--episodes", 4)
    assert status == 0
    assert "Tried 20,000 states" in output
    assert "evidence, not proof" in output


@pytest.mark.parametrize(
    ("arguments", "promise"),
    [
        (["plugins:SwappedCar"], "h ≥ 0 implies margin ≥ 0"),
        (["plugins:NoDeltaWing"], "ũ meets the constraint"),
        (["car", "--set", "lead_acceleration=2"], "h ≥ 0 implies margin ≥ 0"),
        (["fixed-wing", "--set", "max_pitch_deg=12"], "ũ is within the limits"),
        (["plugins:Windy", "--states", 1000], "advance does no worse than step"),
    ],
)
def test_planted_faults_are_caught_and_can_be_replayed(cli, arguments, promise):
    status, output = cli("verify", *arguments)
    assert status == 1
    assert f"Counterexample to “{promise}" in output
    status, replayed = cli(*shlex.split(output.splitlines()[-1])[1:])
    assert status == 1
    assert replayed.splitlines()[-2:] == output.splitlines()[-2:]


def test_bad_input(cli):
    assert cli("verify", "car", "--state", "1,2")[0] == 2
    assert "did you mean 'headway'" in cli("verify", "car", "--set", "hedway=1")[1]
