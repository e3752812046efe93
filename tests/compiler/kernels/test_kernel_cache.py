"""No edit, wherever it is, may leave old machine code in use."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from support import ROOT

from barrierbench.compiler.kernels.fingerprint import fingerprint
from barrierbench.compiler.kernels.jit import kernel

FILES = {
    "limits.py": "import os\nWALL = 1.0\nTABLE = (10.0,)\nSHIFT = float(os.environ['SHIFT'])\n",
    "helpers.py": """
from numba.extending import overload, register_jitable
from limits import TABLE

@register_jitable
def room(x): return x + TABLE[0] + 100

def replaced(x): pass

@overload(replaced)
def _compiled(x): return lambda x: x + 1000
""",
    "main.py": """
import helpers, limits
from barrierbench.compiler.kernels.jit import kernel

@kernel
def barrier(x): return helpers.replaced(helpers.room(x)) + limits.WALL + limits.SHIFT

print(barrier(0.0), sum(barrier.stats.cache_hits.values()))
""",
}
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
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def run(before="", **variables):
        variables = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "SHIFT": "0"} | variables
        command = [sys.executable, "-B", "-c", f"{before}\nimport main"]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return (*map(float, done.stdout.split()), done.stderr)

    return run


def test_the_cache_is_used_until_anything_that_a_kernel_reads_changes(run, tmp_path):
    assert [run(), run()] == [(1111, 0, ""), (1111, 1, "")]
    for name, old, new, expected in [
        ("limits.py", "WALL = 1.0", "WALL = 2.0", 1112),
        ("limits.py", "(10.0,)", "(20.0,)", 1122),
        ("helpers.py", "+ 100\n", "+ 200\n", 1222),
        ("helpers.py", "+ 1000", "+ 2000", 2222),
    ]:
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
        assert run()[0] == expected
    assert run(SHIFT="0.5")[0] == 2222.5
    for file in (tmp_path / "cache" / "barrierbench").iterdir():
        file.write_bytes(file.read_bytes()[:-10])
    assert run() == (2222, 0, "")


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


EDITS = {
    "a method of a jitclass": (
        "@numba.experimental.jitclass([('k', numba.float64)])\n"
        "class Wall:\n"
        "    def __init__(self): self.k = 1.0\n"
        "    def place(self): return {}\n"
        "def margin(x): return Wall().place() - x\n",
        ("5.0", "4.0"),
    ),
    "a field of a jitclass": (
        "@numba.experimental.jitclass([('k', numba.{})])\n"
        "class Wall:\n"
        "    def __init__(self): self.k = 1.5\n"
        "def margin(x): return Wall().k - x\n",
        ("float64", "int64"),
    ),
    "a signature": (
        "@numba.njit('{}(float64)')\ndef inner(x): return x\ndef margin(x): return inner(x)\n",
        ("int64", "float64"),
    ),
    "the signature of a ufunc": (
        "@numba.vectorize(['{}(float64)'])\n"
        "def inner(x): return x\ndef margin(x): return inner(x)\n",
        ("int64", "float64"),
    ),
    "the type of a local": (
        "@numba.njit(locals=dict(y=numba.{}))\n"
        "def inner(x):\n    y = x\n    return y\n"
        "def margin(x): return inner(x)\n",
        ("float32", "float64"),
    ),
    "a type in a global": (
        "KIND = numba.{}\ndef margin(x): return KIND(x)\n",
        ("int64", "float64"),
    ),
    "a member of an enum": (
        "import enum\nclass Wall(enum.IntEnum):\n    FAR = {}\n"
        "def margin(x): return Wall.FAR - x\n",
        ("5", "4"),
    ),
    "a default of a named tuple": (
        "import typing\nclass Wall(typing.NamedTuple):\n    far: float = {}\n"
        "def margin(x): return Wall().far - x\n",
        ("5.0", "4.0"),
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_and_nothing_else_changes_the_name_of_the_cached_kernel(edit):
    source, (before, after) = EDITS[edit]
    names = []
    for version in (before, before, after):
        exec(source.format(version), scope := {"numba": numba, "__name__": "edited"})
        names.append(fingerprint(kernel(scope["margin"])))
    assert names[0] == names[1]
    assert names[0] != names[2]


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
