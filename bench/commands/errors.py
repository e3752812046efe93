"""How warnings and errors reach the terminal."""

import contextlib
import functools
import sys
import traceback
import warnings
from collections.abc import Iterator
from typing import Any


def _show_warning(usual: Any, said: set[str], message: Any, *details: Any) -> None:
    from ...experiments.secrets import hide
    from ...inputs import Caution

    if not isinstance(message, Caution):
        usual(hide(str(message)), *details)
    elif str(message) not in said:
        said.add(str(message))
        print(f"warning: {hide(str(message))}", file=sys.stderr)


@contextlib.contextmanager
def reporting_errors() -> Iterator[None]:
    """Warnings and bad input take one line each. Nothing shows a secret."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_warning, warnings.showwarning, set())
            yield
    except Exception as error:
        from ...experiments.secrets import hide, public_values
        from ...inputs import InputError

        public_values(sys.argv)  # So that `hide` knows their secrets.
        is_expected = isinstance(error, InputError | OSError)
        print(hide(f"error: {error}" if is_expected else traceback.format_exc()), file=sys.stderr)
        sys.exit(2 if is_expected else 1)
