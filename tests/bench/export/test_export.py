"""What needs no compiler. tests/slow/test_c.py builds the C."""

import pytest
from support import trained

LINE = "--override", "bf-line"


def test_the_header_says_what_an_engineer_needs(cli, tmp_path):
    values = "--set=weight=70", "--set=max_thrust=22", "--set=scan_points=8"
    assert cli("export", "--system", "Fixed Wing", *LINE, *values, "--c", tmp_path)[0] == 0
    header = " ".join((tmp_path / "controller.h").read_text().replace("\n *", "").split())
    for words in ("pitch in rad", "thrust, from 0.0 to 22.0 N", "weight = 70.0", "EVALUATIONS 34"):
        assert words in header
    assert "bb_policy" not in header
    assert "const double time_to_level" in (tmp_path / "controller.c").read_text()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--system", "car"], "needs --override"),
        (["--system", "car", "--override", "bf-lag"], "trained network"),
        (["--system", "car", "--override", "bf-optimal"], "no version in C"),
        (["--system", "boat:Boat", *LINE], "NumPy batches"),
        (["--system", "car", *LINE, "--prefix", "a-b"], "--prefix takes"),
        (["--system", "car", *LINE, "--prefix", ""], "--prefix takes"),
        (["--system", "car", *LINE, "--seed", "0"], "--seed is for a trained policy"),
        (["--system", "car", *LINE, "--set=override_penalty=1"], "override_penalty"),
        (["--system", "car", *LINE, "--set=evasive_braking=9"], "actuator limit"),
        (["--system", "car", *LINE, "--set=uncertainty=standard", "--set=robust=false"], "robust"),
        (["--system", "car", "--override", "bf-single", "--set=scan_points=3"], "scan_points"),
        (["runs", "--env", "car", "--algorithm", "trpo", "--set=dt=1"], "--set needs --system"),
        (["--env", "car"], "name a trial"),
    ],
)
def test_what_cannot_be_exported_is_refused_and_nothing_is_written(flags, words, cli, tmp_path):
    status, output = cli("export", *flags, "--c", tmp_path / "out")
    assert status == 2, output
    assert words in output, output
    assert not (tmp_path / "out").exists()


def test_a_flag_for_c_is_refused_without_it(cli, tmp_path):
    flags = "--env", "car", "--algorithm", "trpo", "--onnx", tmp_path / "a.onnx", *LINE
    assert "--override needs --c" in cli("export", tmp_path, *flags)[1]


@pytest.mark.parametrize(
    ("env", "method", "flags", "words"),
    [
        ("double-integrator", "trpo", [], "name one with --override"),
        ("double-integrator", "usl", LINE, "no version in C"),
        ("double-integrator", "bf-line", ["--override", "bf-lag"], "trained network"),
        ({"name": "tasks:Thermostat-v0", "label": "task"}, "trpo", LINE, "Use --onnx"),
    ],
)
def test_a_trial_that_cannot_be_exported_is_refused(
    env, method, flags, words, cli, tmp_path, embedded_ray
):
    trained(tmp_path, env, method, epochs=1, steps_per_epoch=300, num_envs=3, critic_steps=1)
    label = env if isinstance(env, str) else "task"
    flags = tmp_path, "--env", label, "--algorithm", method, "--c", tmp_path / "c", *flags
    status, output = cli("export", *flags)
    assert status == 2, output
    assert words in output, output
