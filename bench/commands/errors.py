"""How warnings and errors reach the terminal."""

import contextlib
import functools
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path

from ...common.full_disk import full_disk_errno
from ...common.secrets import hide, remember_secrets


@contextlib.contextmanager
def reporting_errors() -> Iterator[None]:
    """Shows each warning, and an error of bad input, on one line. Any error ends the program."""
    remember_secrets(sys.argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_warning, set())
            yield
    except Exception as error:
        message = _one_line(error)
        if message is None:
            _complain(traceback.format_exc())
            sys.exit(1)
        _complain(f"error: {message}")
        sys.exit(2)


def _complain(text: str) -> None:
    """Prints to the standard error, without any secret that the text quotes."""
    print(hide(text), file=sys.stderr)


def _show_warning(
    shown: set[str], message: Warning, kind: type, file: str, line: int, *_: object
) -> None:
    """Takes the place of `warnings.showwarning`. `shown` collects the texts of our own warnings."""
    from ...common.inputs import Caution
    from ..terminal import is_new_warning

    text = str(message)
    if not isinstance(message, Caution):
        place = f"{Path(file).name}, line {line}"
        if is_new_warning(place, text):
            _complain(f"warning: {place}: {text}")
    elif text not in shown:
        shown.add(text)
        _complain(f"warning: {text}")


def _one_line(error: Exception) -> str | None:
    """Returns the message for bad input or a full disk, or None where a traceback is needed."""
    from ...common.inputs import InputError

    number = full_disk_errno(error)
    if number:
        cause = os.strerror(number)
        return f"the disk is full ({cause}). Make room, and run the same command again"
    if isinstance(error, InputError | OSError):
        return str(error) or repr(error)
    return None
