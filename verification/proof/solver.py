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
_VALUE = re.compile(r"\((\w+\.\d+)\s+((?:[^a-z(]|\([-/])+)\)")
"""Matches a symbol with a fraction or a decimal, as in `(speed.3 (- (/ 1.0 8.0)))`."""


class Answer(NamedTuple):
    is_satisfiable: bool
    values: dict[str, Fraction]


def version() -> str:
    return f"Z3 {importlib.metadata.version('z3-solver')}"


@functools.cache
def _program() -> Path:
    """Returns the Z3 executable that the package z3-solver has installed."""
    files = importlib.metadata.files("z3-solver") or []
    return Path(next(file for file in files if file.name in ("z3", "z3.exe")).locate())


def solve(script: str, symbols: Collection[str], seconds: float) -> Answer | None:
    """Races Z3's methods on a script.

    Args:
        script: The declarations and assertions, in SMT-LIB.
        symbols: The variables whose values are wanted, if the assertions can be met.
        seconds: How long to wait.

    Returns:
        The first answer, or None if no method has given one in time.
    """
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
            for process, output in list(running):
                if process.poll() is None:
                    continue
                running.remove((process, output))
                output.seek(0)
                answer = _read(output.read())
                if answer is not None:
                    return answer
    return None


def _start(
    text: str, seconds: float, stack: contextlib.ExitStack
) -> tuple[subprocess.Popen[str], IO[str]]:
    """Starts Z3 on the text, and returns it with its output file. The stack kills it."""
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
    """Parses Z3's output. Returns None if it has given up."""
    verdict, _, rest = output.partition("\n")
    if verdict.startswith('(error "line'):
        raise RuntimeError(f"Z3 could not read an obligation: {verdict}")
    if verdict not in ("sat", "unsat"):
        return None
    values: dict[str, Fraction] = {}
    for symbol, text in _VALUE.findall(rest):
        numerator, *denominator = map(Fraction, re.findall(r"[\d.]+", text))
        size = numerator / denominator[0] if denominator else numerator
        # The fractions come first, and a decimal is taken only where there was none.
        values.setdefault(symbol, -size if "-" in text else size)
    return Answer(verdict == "sat", values)
