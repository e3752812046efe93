"""The exported C, built with real compilers and held against Python."""

import ctypes
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, hostile, random_controls, trained

from barrierbench.algos.overrides import make_override
from barrierbench.bench import load_policy
from barrierbench.bench.policy import load_trained
from barrierbench.envs import make_system
from barrierbench.envs.adapters.batches import make_batch
from barrierbench.envs.adapters.uncertain_env import UncertainVectorEnv
from barrierbench.envs.system import TOLERANCE
from barrierbench.verification.falsify import safe_states

pytestmark = pytest.mark.filterwarnings("ignore::barrierbench.common.inputs.Caution")
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-O2"]
BUILDS = {
    "plain": (["gcc"], []),
    "sanitized": (["gcc", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"], []),
    "arm": (["arm-linux-gnueabihf-gcc", "-static"], ["qemu-arm"]),
}
CORTEX_M7 = ["arm-none-eabi-gcc", "-mcpu=cortex-m7", "-mfpu=fpv5-d16", "-mfloat-abi=hard"]
OVERRIDDEN, NOT_GUARANTEED = 1, 2
BUILT_IN = "fixed-wing", "car", "double-integrator"


def run(*command, cwd, given=None):
    done = subprocess.run(command, cwd=cwd, input=given, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def export(cli, folder, *flags):
    status, output = cli("export", *flags, "--c", folder)
    assert status == 0, output
    run("g++", "-x", "c++", *STRICT, "-c", "controller.c", cwd=folder)
    return folder


def build(folder, *compiler, output="batch"):
    sources = ["-I.", "controller.c", ROOT / "tests" / "helpers" / "batch.c", "-lm"]
    run(*compiler, "-std=c99", *STRICT, *sources, "-o", output, cwd=folder)


def in_c(folder, kind, *columns):
    compiler, emulator = BUILDS[kind]
    build(folder, *compiler)
    rows = np.hstack(columns, dtype=float)
    found = np.frombuffer(run(*emulator, "./batch", cwd=folder, given=rows.tobytes()))
    found = found.reshape(len(rows), -1)
    axes = found.shape[1] // 2
    return found[:, :axes], found[:, axes].astype(int), found[:, axes + 1 :]


def cases(name, values, override, rng):
    """Visited states, states at the boundary, states outside, and numbers that are not finite."""
    system, env, visited = override.exact_system, make_batch(name, 20, values), []
    env.reset(seed=0)
    for nominal in hostile(system, rng, 20, 150):
        visited.append(env.states().copy())
        env.step(override.on_actions(visited[-1], system.to_actions(nominal)))
        env.reset_ended()
    others = np.vstack(
        [next(safe_states(system, rng, 1000, system.sample))[:1000], system.sample(rng, 1000)]
    )
    delay = system.error_bounds.delay if system.error_bounds else 0
    pending = [random_controls(system, rng, len(others)) for _ in range(delay)]
    states = np.vstack([*visited, np.hstack([others, *pending])])
    rows = np.hstack([states, random_controls(system, rng, len(states)) * 1.05])
    for bad in (np.nan, np.inf, -np.inf):
        rows[rng.integers(len(rows), size=50), rng.integers(rows.shape[1], size=50)] = bad
    return np.split(rows, [states.shape[1]], axis=1)


def assert_same_decisions(override, states, nominal, controls, flags, tolerance):
    model, (low, high) = override.system, override.system.limits
    # The C keeps no state, and takes each state to follow from a step that was guaranteed.
    override.set_state(override.get_state() | {"covered": True})
    expected = override.decide(states, nominal)
    assert ((low <= controls) & (controls <= high)).all()
    is_finite = np.isfinite(np.hstack([states, nominal])).all(axis=1)
    guaranteed = flags & NOT_GUARANTEED == 0
    assert (guaranteed == (expected.guaranteed & is_finite)).all()
    assert 0.5 < guaranteed.mean() < 0.99
    assert (flags[guaranteed] & OVERRIDDEN).mean() > 0.03

    # Rounding may tip a point that lies on the boundary to its other side.
    gaps = np.abs(model.to_actions(controls) - model.to_actions(expected.controls)).max(axis=1)
    is_same = (gaps <= tolerance) & ((flags & OVERRIDDEN > 0) == expected.overridden)
    assert is_same[guaranteed].mean() > 0.99
    others = guaranteed & ~is_same
    assert (model.constraint(states[others], controls[others]) >= -1e-9).all()


@pytest.mark.parametrize(
    ("name", "override", "uncertainty"),
    [
        *((name, "bf-line", own) for name in BUILT_IN for own in ("none", "standard")),
        ("car", "bf-single", "none"),
        ("balancing:Pendulum", "bf-line", "none"),
        ("point-circle-2", "bf-line", "none"),
        ("point-goal-1", "bf-single", "none"),
        ("double-integrator", "bf-single", "standard"),
        *(
            (name, "bf-line", own)
            for name in ("boat_compiled:Boat", "quadrotor:Quadrotor")
            for own in ("none", "standard")
        ),
    ],
)
def test_the_c_decides_as_python_does(name, override, uncertainty, cli, tmp_path, rng):
    flags = "--system", name, "--override", override, f"--set=uncertainty={uncertainty}"
    export(cli, tmp_path, *flags)
    values = {"uncertainty": uncertainty}
    python = make_override(override, make_system(name, **values))
    states, nominal = cases(name, values, python, rng)
    for kind in BUILDS:
        controls, found, _ = in_c(tmp_path, kind, states, nominal)
        assert_same_decisions(python, states, nominal, controls, found, 1e-7)


@pytest.mark.parametrize(
    ("name", "method", "settings", "flags"),
    [
        ("car", "bf-lag", {"normalise_observations": True, "scan_points": 20}, []),
        ("fixed-wing", "bf-lag", {"uncertainty": "standard"}, []),
        ("double-integrator", "ppo", {}, ["--override", "bf-line"]),
    ],
)
def test_a_trained_policy_with_its_override(
    name, method, settings, flags, cli, tmp_path, rng, embedded_ray
):
    trained(tmp_path / "run", name, method, epochs=3, steps_per_epoch=3000, **settings)
    folder = export(
        cli, tmp_path / "c", tmp_path / "run", "--env", name, "--algorithm", method, *flags
    )
    assert f"{method}" in (folder / "controller.h").read_text()
    runner = load_trained(tmp_path / "run", name, method, 0).runner
    python = runner.override or make_override("bf-line", runner.env.system)
    states, nominal = cases(name, {"uncertainty": settings.get("uncertainty")}, python, rng)
    observations = np.resize(
        runner.sample().observations, (len(states), runner.env.observe().shape[1])
    )
    observations[::100, 0] = np.inf
    actions = load_policy(tmp_path / "run", name, method)(observations, override=False)
    for kind in BUILDS:
        controls, found, wished = in_c(folder, kind, states, nominal, observations)
        assert_same_decisions(python, states, nominal, controls, found, 1e-3)
        assert np.isnan(wished[::100]).all()
        np.testing.assert_allclose(
            np.nan_to_num(python.system.to_actions(wished)), actions, atol=1e-5
        )


@pytest.mark.parametrize("uncertainty", ["none", "standard"])
def test_no_unsafe_step_in_a_million(system_name, uncertainty, cli, tmp_path, rng):
    flags = "--system", system_name, "--override", "bf-line", f"--set=uncertainty={uncertainty}"
    build(export(cli, tmp_path, *flags), "gcc", "-shared", "-fPIC", output="batch.so")
    library, system = (
        ctypes.CDLL(tmp_path / "batch.so"),
        make_system(system_name, uncertainty=uncertainty),
    )
    if system.error_bounds:
        env = UncertainVectorEnv(system, 1000, held=np.arange(1000) % 2 == 0)
    else:
        env = make_batch(system_name, 1000, {})
    env.reset(seed=0)
    axes, flags, lowest = len(system.control_low), [], np.inf
    answers = np.zeros((1000, 2 * axes + 1))
    for nominal in hostile(system, rng, 1000, 1000):
        rows = np.hstack([env.states(), nominal])
        library.batch(ctypes.c_long(1000), rows.ctypes, answers.ctypes)
        flags.append(answers[:, axes].astype(int))
        env.step(system.to_actions(answers[:, :axes]))
        lowest = min(lowest, system.margin(env.worlds[:, : system.state_size]).min())
        env.reset_ended()
    assert -TOLERANCE <= lowest < 0.2
    assert np.mean(flags) > 0.1
    assert np.max(flags) == OVERRIDDEN


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_the_c_refuses_to_compile_with_fast_maths(flag, cli, tmp_path):
    export(cli, tmp_path, "--system", "double-integrator", "--override", "bf-single")
    done = subprocess.run(["gcc", flag, "-c", "controller.c"], cwd=tmp_path, capture_output=True)
    assert done.returncode
    assert b"checks for NaN" in done.stderr


def test_awkward_names_stay_text_and_two_controllers_link(cli, tmp_path):
    for prefix, name in (("odd", "barriers:AwkwardNames"), ("wing_2", "fixed-wing")):
        export(
            cli, tmp_path / prefix, "--system", name, "--override", "bf-line", "--prefix", prefix
        )
        run("gcc", "-std=gnu11", *STRICT, "-c", "controller.c", cwd=tmp_path / prefix)
    (tmp_path / "main.cpp").write_text(
        '#include "odd/controller.h"\n#include "wing_2/controller.h"\n'
        "int main() { double s[6] = {4.9, 0.3}, u[3] = {2};"
        "return odd_override(s, 0, u, u) != ODD_OVERRIDDEN"
        "|| !(wing_2_override(s, 0, u, u) & WING_2_NOT_GUARANTEED); }"
    )
    run("g++", *STRICT, "main.cpp", "odd/controller.o", "wing_2/controller.o", cwd=tmp_path)
    run("./a.out", cwd=tmp_path)


def test_a_loop_that_does_not_end_gives_no_guarantee(cli, tmp_path):
    export(cli, tmp_path, "--system", "barriers:Endless", "--override", "bf-single")
    controls, flags, _ = in_c(tmp_path, "sanitized", [[-2e6, 8e3], [4.9, 0.3]], [[2], [2]])
    assert controls.tolist() == [[0], [-2]]
    assert flags.tolist() == [3, 1]


def test_a_barrier_that_is_nan_gives_no_guarantee(cli, tmp_path):
    export(cli, tmp_path, "--system", "untrue:NaNFarAway", "--override", "bf-single")
    controls, flags, _ = in_c(tmp_path, "plain", [[-600], [0]], [[2], [2]])
    assert controls.tolist() == [[0], [2]]
    assert flags.tolist() == [3, 0]


def test_the_c_reads_the_margin_where_the_barrier_is_too_high(cli, tmp_path):
    export(cli, tmp_path, "--system", "untrue:HiddenPit", "--override", "bf-line")
    controls, flags, _ = in_c(tmp_path, "plain", [[-500.0005], [-500.1005], [0]], [[1], [1], [1]])
    assert flags.tolist() == [NOT_GUARANTEED, OVERRIDDEN, 0]
    assert controls.tolist() == [[1], [0], [1]]


def test_the_c_links_for_a_cortex_m7_with_no_allocation_and_no_variable(system_name, cli, tmp_path):
    export(cli, tmp_path, "--system", system_name, "--override", "bf-line")
    options = "-ffunction-sections", "-fdata-sections", "-fstack-usage", "-std=c99", *STRICT
    run(*CORTEX_M7, *options, "-c", "controller.c", cwd=tmp_path)
    linking = "-nostartfiles", "--specs=nano.specs", "-Wl,--gc-sections,--entry=bb_override"
    run(*CORTEX_M7, *linking, "controller.o", "-lm", "-o", "linked", cwd=tmp_path)
    flash, *variables = map(
        int, run("arm-none-eabi-size", "controller.o", cwd=tmp_path).split()[6:9]
    )
    assert flash > 0
    assert variables == [0, 0]
    assert b"alloc" not in run("arm-none-eabi-nm", "linked", cwd=tmp_path)
    assert set(re.findall(r"\w+$", (tmp_path / "controller.su").read_text(), re.M)) == {"static"}


def test_the_example_flies(tmp_path):
    folder = shutil.copytree(ROOT / "examples" / "flight", tmp_path / "flight")
    command = f"BARRIERBENCH={Path(sys.executable).with_name('barrierbench')}"
    # Under `make test-slow`, an inner make would also print the folder that it leaves.
    printed = run("make", "--always-make", "--no-print-directory", command, cwd=folder)
    alone, filtered = printed.decode().splitlines()[-2:]
    assert re.search(r"margin -\d\d", alone)
    assert re.search(r"altitude 4\d\d.* margin -?0\.000.* 0 not guaranteed", filtered)
