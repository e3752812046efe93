import ast
import shutil
import subprocess
import sys
import zipfile

from support import ROOT

MAY_IMPORT = {
    "envs": set(),
    "algos": {"envs"},
    "experiments": {"envs", "algos"},
    "analysis": {"envs"},
    "bench": {"envs", "algos", "experiments", "analysis"},
}


def test_the_wheel_holds_every_source_file_and_nothing_else(tmp_path):
    clutter = shutil.ignore_patterns(".*", "runs", "results", "build", "__pycache__", "*.egg-info")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=clutter)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(command, check=True, capture_output=True)
    names = zipfile.ZipFile(next((source / "dist").glob("*.whl"))).namelist()
    files = [file for part in MAY_IMPORT for file in (source / part).rglob("*") if file.is_file()]
    expected = {"__init__.py", "py.typed", *(str(file.relative_to(source)) for file in files)}
    assert {n for n in names if ".dist-info/" not in n} == {f"barrierbench/{n}" for n in expected}


def test_folders_import_only_what_lies_below_them():
    for folder, allowed in MAY_IMPORT.items():
        for file in (ROOT / folder).rglob("*.py"):
            to_root = len(file.relative_to(ROOT).parts)
            for node in ast.walk(ast.parse(file.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == to_root:
                    assert node.module.partition(".")[0] in allowed, file


def test_nothing_that_windows_lacks_is_imported_at_load():
    posix_only = {"fcntl", "grp", "pty", "pwd", "resource", "select", "termios"}
    for file in (file for folder in MAY_IMPORT for file in (ROOT / folder).rglob("*.py")):
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = {getattr(node, "module", None), *(alias.name for alias in node.names)}
                assert not names & posix_only, file
