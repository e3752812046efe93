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
    """Returns the error for an experiment of more than `MAX_TRIALS`."""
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
    """One algorithm on one environment, with one seed."""

    cell: Cell
    seed: int

    @property
    def name(self) -> str:
        """Its name for people, such as `car/trpo/seed-0`."""
        return f"{self.cell.env}/{self.cell.algorithm}/seed-{self.seed}"

    @functools.cached_property
    def key(self) -> str:
        """Its name in the output folder's files."""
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
        """Returns the RLlib config that trains it."""
        cell = self.cell
        method = find_method(cell.method)
        return method.config(cell.system, cell.parameters, self.seed, cell.settings)


@dataclasses.dataclass(frozen=True)
class UserModules:
    """The user's own Python modules, which a worker must be able to import."""

    folder: Path
    """Where they were looked for."""
    named: list[str]
    """The modules that the experiment names, as `oven` in `oven:Oven-v0`."""
    imported: list[str]
    """The named modules, and all that importing them brought in."""


@dataclasses.dataclass(frozen=True)
class Experiment:
    """The checked trials of one experiment file, and how to run them."""

    name: str
    trials: list[Trial]
    options: RunOptions
    modules: UserModules | None
    unreached: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """For each general key, the labels of the algorithms or environments that do not take it."""
