"""How warnings and errors reach the terminal."""

import contextlib
import functools
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path

from ...common.full_disk import full_disk_in


def _show_warning(
    said: set[str], message: Warning, kind: type, file: str, line: int, *_: object
) -> None:
    from ...common.inputs import Caution
    from ...common.secrets import hide
    from ..terminal import is_new_warning

    if not isinstance(message, Caution):
        place = f"{Path(file).name}, line {line}"
        text = hide(str(message))
        if is_new_warning(place, text):
            print(f"warning: {place}: {text}", file=sys.stderr)
    elif str(message) not in said:
        said.add(str(message))
        print(f"warning: {hide(str(message))}", file=sys.stderr)


@contextlib.contextmanager
def reporting_errors() -> Iterator[None]:
    """Warnings and bad input take one line each. Nothing shows a secret."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_warning, set())
            yield
    except Exception as error:
        from ...common.secrets import hide, public_values

        public_values(sys.argv)  # So that `hide` knows their secrets.
        message = _one_line(error)
        print(hide(f"error: {message}" if message else traceback.format_exc()), file=sys.stderr)
        sys.exit(2 if message else 1)


def _one_line(error: Exception) -> str | None:
    """The message for bad input or a full disk. None for any error that needs its traceback."""
    from ...common.inputs import InputError

    if cause := full_disk_in(str(error)):
        return f"the disk is full ({cause}). Make room, and run the same command again"
    return str(error) or repr(error) if isinstance(error, InputError | OSError) else None
