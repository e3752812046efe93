"""No edit, wherever it is, may leave old machine code in use."""

import numba
import pytest
from cached_kernels import edit, run_program, write_program

from barrierbench.compiler.kernels.fingerprint import fingerprint
from barrierbench.compiler.kernels.jit import kernel


def test_the_cache_is_used_until_a_constant_in_another_file_changes(tmp_path):
    write_program(tmp_path)
    assert run_program(tmp_path) == (1111, 0, "")
    assert run_program(tmp_path) == (1111, 1, "")
    edit(tmp_path / "limits.py", "WALL = 1.0", "WALL = 2.0")
    assert run_program(tmp_path) == (1112, 0, "")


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


@pytest.mark.parametrize("what", EDITS)
def test_an_edit_and_nothing_else_changes_the_name_of_the_cached_kernel(what):
    source, (before, after) = EDITS[what]
    names = []
    for version in (before, before, after):
        exec(source.format(version), scope := {"numba": numba, "__name__": "edited"})
        names.append(fingerprint(kernel(scope["margin"])))
    assert names[0] == names[1]
    assert names[0] != names[2]
