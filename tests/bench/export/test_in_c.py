"""Quick checks of the exported C. tests/slow/test_c.py has the thorough ones."""

import ctypes
import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from promises import Drone
from support import trained

from barrierbench.algos.overrides import make_override
from barrierbench.bench import load_policy
from barrierbench.bench.export.c import to_c
from barrierbench.bench.policy import load_trained
from barrierbench.envs import make_system

NOT_GUARANTEED = 2


def built(override, folder, module=None):
    for name, text in to_c(override, module, {}, "bb").items():
        (folder / name).write_text(text)
    strict = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-std=c99"]
    command = ["cc", *strict, "-shared", "-fPIC", "controller.c", "-lm", "-o", "controller.so"]
    subprocess.run(command, cwd=folder, check=True)
    library = ctypes.CDLL(folder / "controller.so")
    library.bb_margin.restype = ctypes.c_double
    return library


def doubles(*values):
    return (ctypes.c_double * len(values))(*values)


class Named(Drone):
    restrict: float = 1.0

    def margin(p, state):
        restrict, _Bool, fabs, signgam = state[0] // p.dt, state[0] % p.dt, state[1] * 1, p.dt + 0
        lesser, größe, 高さ = min(restrict, 100.0), abs(fabs), int(state[0]) * p.restrict
        return lesser + _Bool + größe + 高さ + signgam


def test_any_python_name_gives_c_that_compiles_and_divides_as_python_does(tmp_path):
    library = built(make_override("bf-single", Named()), tmp_path)
    assert library.bb_margin(doubles(1.0, -2.0)) == pytest.approx(9 + 0.1 + 2 + 1 + 0.1)


@pytest.mark.parametrize(
    ("state", "can_start", "is_flagged"),
    [
        ((5.32243376, 2.85785701), False, True),
        ((5.0, 2.85785701), False, False),
        ((5, 0), True, False),
    ],
)
def test_a_robust_filter_checks_its_first_state(state, can_start, is_flagged, tmp_path):
    override = make_override("bf-line", make_system("double-integrator", uncertainty="standard"))
    library, control = built(override, tmp_path), doubles(np.nan)
    assert library.bb_can_start(doubles(*state), doubles(1.0)) == can_start
    flags = library.bb_override(doubles(*state), doubles(1.0), doubles(0.0), control)
    assert bool(flags & NOT_GUARANTEED) == is_flagged
    assert control[0] == pytest.approx(override([state], [[0.0]], [[[1.0]]])[0, 0])


def test_an_export_that_fails_leaves_the_earlier_files(cli, tmp_path):
    def files():
        return {file.name: file.read_bytes() for file in tmp_path.iterdir()}

    command = "export", "--system=double-integrator", "--override=bf-line", "--c", tmp_path
    assert cli(*command, "--set=high_wall=10")[0] == 0
    before = files()
    # The disk takes the header, and not the code.
    limit = len(before["controller.h"]) + 100
    failed = subprocess.run(
        [Path(sys.executable).with_name("barrierbench"), *command, "--set=high_wall=11"],
        # Under that limit, Python would leave files of bytecode that are cut short.
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert failed.returncode != 0
    assert files() == before


def test_the_header_says_that_the_system_s_source_changed_after_training(
    embedded_ray, cli, tmp_path, monkeypatch
):
    source = tmp_path / "edited_drone.py"
    source.write_text("from promises import Drone\n")
    monkeypatch.syspath_prepend(tmp_path)
    trained(
        tmp_path / "run",
        "edited_drone:Drone",
        "bf-line",
        epochs=1,
        steps_per_epoch=300,
        final_episodes=0,
    )
    flags = "--env", "edited_drone:Drone", "--algorithm", "bf-line", "--c", tmp_path / "c"
    for is_edited in (False, True):
        assert cli("export", tmp_path / "run", *flags)[0] == 0
        header = (tmp_path / "c" / "controller.h").read_text()
        assert ("the source of edited_drone has changed since training" in header) == is_edited
        source.write_text("from promises import Drone\nDrone.floor\n")


def test_the_policy_in_c_normalises_as_the_loaded_one(embedded_ray, tmp_path):
    env = "double-integrator"
    trained(
        tmp_path,
        env,
        "trpo",
        epochs=1,
        steps_per_epoch=300,
        num_envs=3,
        normalise_observations=True,
    )
    system = make_system(env)
    module = load_trained(tmp_path, env, "trpo", 0).runner.module
    library = built(make_override("bf-single", system), tmp_path, module)
    nominal = doubles(np.nan)
    library.bb_policy((ctypes.c_float * 2)(0.5, -0.25), nominal)
    action = load_policy(tmp_path, env, "trpo")([[0.5, -0.25]])
    assert nominal[0] == pytest.approx(system.to_controls(action)[0, 0], abs=1e-5)
