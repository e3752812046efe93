"""Compiles a user's functions one by one, so that an error names the right file and line."""

import dis
import re
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba.core import errors

from ...common.inputs import InputError
from .roles import ARGUMENTS, Functions

_OUR_FOLDERS = str(Path(__file__).parent), str(Path(__file__).parents[2] / "compiler")
_PLACE = re.compile(r'File "(.*)", line (\d+)|\((\S+):(\d+)\)| at (\S+) \((\d+)\)')
"""The three ways in which Numba's reports write a file and a line."""
_COLOURS = re.compile(r"\x1b\[\d*m")
_FAILURES = errors.NumbaError, errors.UnsupportedBytecodeError, TypeError, KeyError


def require_compilable(
    translated: Functions, record_type: np.dtype, state_size: int, control_size: int
) -> None:
    """Raises an InputError unless each function compiles, and gives as many numbers as it must."""
    types = {
        "p": numba.from_dtype(record_type),
        "state": numba.types.UniTuple(numba.float64, state_size),
        "control": numba.types.UniTuple(numba.float64, control_size),
        "world": numba.float64[::1],
    }
    result_sizes = {"step": state_size, "evasive": control_size}
    function: Any
    for role, function in translated.items():
        code = function.py_func.__code__
        signature = tuple(types[argument] for argument in ARGUMENTS[role])
        try:
            function.compile(signature)
        except _FAILURES as error:
            raise _explained(error, code) from None
        size = _size_of(function.overloads[signature].signature.return_type)
        if role in result_sizes and size not in (None, result_sizes[role]):
            raise _explained(ValueError(f"it must give {result_sizes[role]} numbers"), code)


def _size_of(result: Any) -> int | None:
    """Returns how many numbers a type holds, or None for a list or an array.

    The length of those is checked when the function runs.
    """
    if isinstance(result, numba.types.Number):
        return 1
    if isinstance(result, numba.types.BaseTuple):
        return len(result)
    return None


def _explained(error: Exception, code: CodeType) -> InputError:
    """Cuts Numba's pages of report to the cause, and the innermost place in the user's code."""
    report = _COLOURS.sub("", str(error))
    if isinstance(error, KeyError):
        # Numba raises this for a field that the record lacks, and gives no place.
        file = code.co_filename
        line = _line_that_reads(error.args[0], code)
        cause = f"there is no parameter {report}"
    else:
        file, line = _place_in(report, code)
        cause = _cause_in(report)
    return InputError(
        f"{file}, line {line}: cannot compile {code.co_name}: {cause[:200]}. Keep to numbers, "
        "tuples and math, or set BARRIERBENCH_PYTHON=1 to run it as Python"
    )


def _line_that_reads(name: object, code: CodeType) -> int | None:
    for instruction in dis.get_instructions(code):
        if instruction.argval == name and instruction.positions:
            return instruction.positions.lineno
    return code.co_firstlineno


def _place_in(report: str, code: CodeType) -> tuple[str, int]:
    for groups in _PLACE.findall(report):
        file, line = (group for group in groups if group)
        if not file.startswith(_OUR_FOLDERS) and "numba" not in file:
            return file, int(line)
    return code.co_filename, code.co_firstlineno


def _cause_in(report: str) -> str:
    lines = [line.strip() for line in report.splitlines()]
    lines = [line for line in lines if line and not line.startswith("Failed in")]
    # Where no version of a function fits, the second line shows the call.
    if len(lines) > 1 and lines[1].startswith(">>>"):
        return f"{lines[0]} {lines[1]}"
    return lines[0]
