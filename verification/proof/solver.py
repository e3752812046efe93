"""Z3, in processes of its own, since only those can be stopped on time."""

import contextlib
import functools
import importlib.metadata
import re
import subprocess
import tempfile
import time
from collections.abc import Collection
from fractions import Fraction
from pathlib import Path
from typing import IO, NamedTuple

_METHODS = (
    "(then simplify solve-eqs smt)",
    "(using-params qfnra-nlsat :inline_vars true)",
    "(using-params qfnra-nlsat :variable_ordering_strategy 1)",
)
"""They race, since each takes minutes on some goals that another closes at once."""
_POLL = 0.002


class Answer(NamedTuple):
    is_satisfiable: bool
    values: dict[str, Fraction]


def version() -> str:
    return f"Z3 {importlib.metadata.version('z3-solver')}"


@functools.cache
def _program() -> Path:
    files = importlib.metadata.files("z3-solver") or []
    return Path(next(file for file in files if file.name in ("z3", "z3.exe")).locate())


def solve(script: str, symbols: Collection[str], seconds: float) -> Answer | None:
    """None if no method has answered in time."""
    deadline = time.monotonic() + seconds
    ask = f"(get-value ({' '.join(symbols)}))" if symbols else ""
    # An irrational value is of use only as a decimal, and a rational one is best as a fraction.
    asks = f"{ask}(set-option :pp.decimal true)(set-option :pp.decimal_precision 60){ask}"
    with contextlib.ExitStack() as stack:
        running = [
            _start(f"{script}(check-sat-using {method})\n{asks}", seconds, stack)
            for method in _METHODS
        ]
        while running and time.monotonic() < deadline:
            time.sleep(_POLL)
            for process, output in [entry for entry in running if entry[0].poll() is not None]:
                running.remove((process, output))
                output.seek(0)
                if answer := _read(output.read()):
                    return answer
    return None


def _start(
    text: str, seconds: float, stack: contextlib.ExitStack
) -> tuple[subprocess.Popen[str], IO[str]]:
    given = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
    output = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
    given.write(text)
    given.seek(0)
    # With limits of its own, it ends even if this process is killed.
    command = [str(_program()), "-in", f"-T:{int(seconds) + 2}", "-memory:2000"]
    process = stack.enter_context(
        subprocess.Popen(command, stdin=given, stdout=output, stderr=output, text=True)
    )
    stack.callback(process.kill)
    return process, output


def _read(output: str) -> Answer | None:
    verdict, _, rest = output.partition("\n")
    if verdict.startswith('(error "line'):
        raise RuntimeError(f"Z3 could not read an obligation: {verdict}")
    if verdict not in ("sat", "unsat"):
        return None
    values: dict[str, Fraction] = {}
    for symbol, text in re.findall(r"\((\w+\.\d+)\s+((?:[^a-z(]|\([-/])+)\)", rest):
        top, *bottom = map(Fraction, re.findall(r"[\d.]+", text))
        values.setdefault(symbol, (-top if "-" in text else top) / (bottom[0] if bottom else 1))
    return Answer(verdict == "sat", values)
