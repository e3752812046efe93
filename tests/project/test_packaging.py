import ast
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
from support import ROOT

FOLDERS = (
    "algos",
    "analysis",
    "bench",
    "common",
    "compiler",
    "envs",
    "experiments",
    "verification",
)


def test_the_wheel_holds_every_source_file_and_nothing_else(tmp_path):
    clutter = shutil.ignore_patterns(".*", "runs", "results", "build", "__pycache__", "*.egg-info")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=clutter)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(command, check=True, capture_output=True)
    names = zipfile.ZipFile(next((source / "dist").glob("*.whl"))).namelist()
    files = [file for part in FOLDERS for file in (source / part).rglob("*") if file.is_file()]
    expected = {"py.typed", *(str(f.relative_to(source)) for f in (*files, *source.glob("*.py")))}
    assert {n for n in names if ".dist-info/" not in n} == {f"barrierbench/{n}" for n in expected}


def test_the_command_tells_its_version(cli):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    status, output = cli("--version")
    assert status == 0
    assert output.startswith(f"barrierbench {declared}, commit ")


def test_nothing_that_windows_lacks_is_imported_at_load():
    posix_only = {"fcntl", "grp", "pty", "pwd", "resource", "termios"}
    for file in (file for folder in FOLDERS for file in (ROOT / folder).rglob("*.py")):
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = {getattr(node, "module", None), *(alias.name for alias in node.names)}
                assert not names & posix_only, file


@pytest.mark.parametrize(
    ("internals", "home"),
    [
        (r"ray[.\w]*\._(private|raylet)|_global_registry", "algos/rllib/ray_internals.py"),
        (
            r"numba\.(np|core\.)|numba\.core import (?!errors$|cgutils$|event$)",
            "compiler/kernels/numba_internals.py",
        ),
    ],
)
def test_a_library_s_internals_stay_in_one_file_and_nothing_is_mocked(internals, home):
    files = [file for folder in FOLDERS for file in (ROOT / folder).rglob("*.py")]
    pattern = re.compile(f"{internals}|unittest", re.MULTILINE)
    assert [file for file in files if pattern.search(file.read_text())] == [ROOT / home]
