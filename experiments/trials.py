"""What an experiment expands into."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

from pydantic import Field

from ..algos.registry import find_method
from ..common.folder_format import Cell
from ..common.inputs import Checked, InputError
from ..common.secrets import public_values

MAX_TRIALS = 10_000


def too_many_trials() -> InputError:
    return InputError(
        f"envs × algorithms × seeds × swept values is over the limit of {MAX_TRIALS:,} trials"
    )


class RunOptions(Checked):
    """How a sweep is run. None of these changes a result."""

    concurrency: int = Field(
        0,
        ge=0,
        le=100_000,
        description="trials at a time; 0 is one for each core. Allow 1 GB of memory for each",
    )
    checkpoint_seconds: float = Field(
        3.0,
        ge=0,
        le=86_400,
        description="training time between checkpoints, which is also how often metrics arrive. A "
        "checkpoint that is slow to write, as SAC's is, waits for twenty times as long as it takes",
    )


@dataclasses.dataclass(frozen=True)
class Trial:
    cell: Cell
    seed: int

    @property
    def name(self) -> str:
        return f"{self.cell.env}/{self.cell.algorithm}/seed-{self.seed}"

    @functools.cached_property
    def key(self) -> str:
        return self.cell.trial_key(self.seed)

    @property
    def epochs(self) -> int:
        return self.cell.epochs

    @property
    def values(self) -> dict[str, Any]:
        """Its parameters and settings, fit to save and show: any URI has lost its secrets."""
        names = {"system": self.cell.system, "method": self.cell.method}
        return public_values(names | self.cell.columns())

    def config(self) -> Any:
        """The RLlib config."""
        cell = self.cell
        return find_method(cell.method).config(
            cell.system, cell.parameters, self.seed, cell.settings
        )


@dataclasses.dataclass(frozen=True)
class UserModules:
    folder: Path
    """Where they were looked for."""
    named: list[str]
    imported: list[str]
    """Those that the experiment names, and all that they brought in."""


@dataclasses.dataclass(frozen=True)
class Experiment:
    name: str
    trials: list[Trial]
    options: RunOptions
    modules: UserModules | None
    unreached: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """For each general key, the labels of the algorithms or environments that do not take it."""
