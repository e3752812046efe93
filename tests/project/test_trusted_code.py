"""The guarantee's page says how much code must be trusted."""

import ast
import re

import pytest
from support import ROOT

PAGE = ROOT / "docs" / "explanation" / "guarantee.md"
ROWS = re.findall(r"^\|.*\| (`[^|]*`) \| ([\d,]+) \|$", PAGE.read_text(), re.MULTILINE)


def code_lines(file):
    """Without docstrings, comments and blank lines."""
    lines = file.read_text().splitlines()
    for node in ast.walk(ast.parse("\n".join(lines))) if file.suffix == ".py" else ():
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            lines[node.lineno - 1 : node.end_lineno] = [""] * (node.end_lineno - node.lineno + 1)
    return sum(not re.match(r"\s*($|#|/?\*[ /])", line) for line in lines)


def lines_of(cell):
    patterns = [re.sub("/$", "/**/*.py", name) for name in re.findall(r"`(\S+)`", cell)]
    files = [list(ROOT.glob(pattern)) for pattern in patterns]
    assert all(files), patterns
    return sum(code_lines(file) for found in files for file in found)


def test_the_page_lists_each_part():
    assert len(ROWS) >= 10


@pytest.mark.parametrize(("cell", "stated"), ROWS)
def test_the_page_gives_the_size_of_each_part(cell, stated):
    assert int(stated.replace(",", "")) == pytest.approx(lines_of(cell), rel=0.05)
