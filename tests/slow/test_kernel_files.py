"""The kernels' cache across processes: no edit may leave old machine code in use."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cached_kernels import FILES, edit, run_program, write_program
from support import ROOT

NAMESAKES = """
import os, numba
from barrierbench.compiler.kernels.jit import kernel

def make(factor):
    # Recursive, so that it is not inlined.
    @numba.njit
    def inner(n): return factor if n < 2 else inner(n - 1) + inner(n - 2)
    return kernel(lambda n: 2 * inner(n))

for factor in os.environ["WHICH"].split():
    print(make(float(factor))(4))
"""


@pytest.fixture
def run(tmp_path):
    write_program(tmp_path)
    return functools.partial(run_program, tmp_path)


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("limits.py", "(10.0,)", "(20.0,)", 1121),
        ("helpers.py", "+ 100\n", "+ 200\n", 1211),
        ("helpers.py", "+ 1000", "+ 2000", 2111),
    ],
    ids=["a helper's constant", "a helper", "an overload"],
)
def test_an_edit_to_what_a_kernel_reads_is_noticed(run, tmp_path, file, old, new, expected):
    assert run()[0] == 1111
    edit(tmp_path / file, old, new)
    assert run()[0] == expected


def test_a_constant_from_the_environment_is_noticed(run):
    assert run()[0] == 1111
    assert run(SHIFT="0.5")[0] == 1111.5


def test_a_damaged_file_is_compiled_again(run, tmp_path):
    run()
    for file in (tmp_path / "cache" / "barrierbench").iterdir():
        file.write_bytes(file.read_bytes()[:-10])
    assert run() == (1111, 0, "")


def test_kernels_run_without_any_writable_folder(run):
    # Permissions would not stop root, so the test of writing is what fails.
    read_only = "import tempfile\ntempfile.TemporaryFile = lambda dir: open('/', 'w')"
    value, _, said = run(read_only)
    assert value == 1111
    assert said.count("set NUMBA_CACHE_DIR") == 1


def test_disabling_the_compiler_is_refused_by_name():
    command = [Path(sys.executable).with_name("barrierbench"), "verify", "car"]
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("error: NUMBA_DISABLE_JIT is set")


def test_callees_that_two_processes_cached_under_one_name_stay_apart(run, tmp_path):
    (tmp_path / "main.py").write_text(NAMESAKES)
    assert [run(WHICH=which)[:-1] for which in ("1", "2", "1 2")] == [(10,), (20,), (10, 20)]


def test_an_edit_to_a_file_with_the_name_of_one_of_python_s_is_noticed(run, tmp_path):
    (tmp_path / "main.py").write_text(FILES["main.py"].replace("helpers", "wave"))
    (tmp_path / "wave.py").write_text(FILES["helpers.py"])
    assert run()[0] == 1111
    (tmp_path / "wave.py").write_text(FILES["helpers.py"].replace("+ 100\n", "+ 200\n"))
    assert run()[0] == 1211


def test_a_change_to_our_own_compiler_code_is_noticed(run, tmp_path):
    package = tmp_path / "barrierbench"
    for part in "common", "compiler", "envs":
        shutil.copytree(ROOT / part, package / part)
    for file in ROOT.glob("*.py"):
        shutil.copy(file, package)
    assert [run()[1], run()[1]] == [0, 1]
    with (package / "compiler" / "kernels" / "numba_internals.py").open("a") as file:
        file.write("# Edited.\n")
    assert run()[1] == 0
