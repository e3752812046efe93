"""Warnings in a worker, which has no terminal. They are passed on to the driver."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ray

from ...common.inputs import Caution

_RAY = str(Path(ray.__file__).parent)


class PendingWarnings:
    """One trial's warnings that have not been passed on yet."""

    def __init__(self) -> None:
        self._ours: list[str] = []
        self._others: dict[str, str] = {}
        """The first warning from each place in other code, by that place."""

    @contextlib.contextmanager
    def listening(self, with_ours: bool = True) -> Iterator[None]:
        """Collects the warnings of a block. `with_ours` is off where the driver has given those."""

        def note(message: Warning | str, kind: type, file: str, line: int, *_: object) -> None:
            if issubclass(kind, Caution):
                if with_ours:
                    self._ours.append(str(message))
            # Ray's own are about its API, and nothing that a user could change.
            elif not file.startswith(_RAY):
                self._others.setdefault(f"{Path(file).name}, line {line}", str(message))

        with warnings.catch_warnings():
            warnings.simplefilter("always", Caution)
            warnings.showwarning = note  # type: ignore[assignment]
            yield

    def take(self) -> dict[str, Any]:
        """Returns the warnings as the fields of an `Update`, and forgets them."""
        fields = {"our_warnings": self._ours, "other_warnings": list(self._others.items())}
        self._ours = []
        self._others = {}
        return fields
