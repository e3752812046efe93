"""Needs pdflatex: apt install texlive-latex-base."""

import subprocess

from made_up import write_awkward_report


def test_latex_compiles(tmp_path):
    tables = write_awkward_report(tmp_path) / "tables"
    inputs = "".join(rf"\input{{{file.name}}}\par" for file in tables.glob("*.tex"))
    document = rf"\documentclass{{article}}\begin{{document}}{inputs}\end{{document}}"
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", document]
    done = subprocess.run(command, cwd=tables, capture_output=True)
    assert done.returncode == 0, done.stdout[-1000:]
