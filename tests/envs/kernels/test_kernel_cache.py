"""No edit, wherever it is, may leave old machine code in use."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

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
from barrierbench.envs.kernels.jit import kernel

@kernel
def barrier(x): return helpers.replaced(helpers.room(x)) + limits.WALL + limits.SHIFT

print(barrier(0.0), sum(barrier.stats.cache_hits.values()))
""",
}
NAMESAKES = """
import os, numba
from barrierbench.envs.kernels.jit import kernel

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
    assert (value, said.count("set NUMBA_CACHE_DIR")) == (1111, 1)


def test_disabling_the_compiler_is_refused_by_name():
    command = [Path(sys.executable).with_name("barrierbench"), "verify", "car"]
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert (done.returncode, done.stderr.startswith("error: NUMBA_DISABLE_JIT is set")) == (2, True)


def test_callees_that_two_processes_cached_under_one_name_stay_apart(run, tmp_path):
    (tmp_path / "main.py").write_text(NAMESAKES)
    assert [run(WHICH=which)[:-1] for which in ("1", "2", "1 2")] == [(10,), (20,), (10, 20)]
