"""Warnings in a worker, which has no terminal. They are passed on to the driver."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import ray

from ...common.inputs import Caution

_RAY = str(Path(ray.__file__).parent)


class PendingWarnings:
    """One trial's warnings that have not been passed on yet."""

    def __init__(self) -> None:
        self._ours: list[str] = []
        self._others: dict[str, str] = {}

    @contextlib.contextmanager
    def listening(self, with_ours: bool = True) -> Iterator[None]:
        """Collects the warnings of a block. `with_ours` is off where the driver has given those."""

        def note(message: Warning | str, kind: type, file: str, line: int, *_: object) -> None:
            if issubclass(kind, Caution):
                self._ours += [str(message)] * with_ours
            # Ray's own are about its API, and nothing that a user could change.
            elif not file.startswith(_RAY):
                self._others.setdefault(f"{Path(file).name}, line {line}", str(message))

        with warnings.catch_warnings():
            warnings.simplefilter("always", Caution)
            warnings.showwarning = note  # type: ignore[assignment]
            yield

    def take(self) -> dict[str, list[str] | list[tuple[str, str]]]:
        """Returns the warnings as the fields of an `Update`, and forgets them."""
        ours, others = self._ours, self._others
        self._ours = []
        self._others = {}
        return {"our_warnings": ours, "other_warnings": list(others.items())}
