"""What an experiment expands into."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

from pydantic import Field

from ..algos.registry import find_method
from ..inputs import Checked, slug
from .secrets import public_values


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
class Cell:
    """An environment and an algorithm, with every value resolved."""

    env: str
    algorithm: str
    """This and `env` are labels. `system` and `method` say what they stand for."""
    system: str
    method: str
    parameters: dict[str, Any]
    settings: dict[str, Any]
    env_keys: list[str]
    algorithm_keys: list[str]
    """This and `env_keys` are what was set for this entry alone, and not for all trials."""
    code: dict[str, str] = dataclasses.field(default_factory=dict)
    """A hash of each of the user's modules that it runs."""
    guarantee: str = ""
    """What its override guarantees, in words."""
    generation: int = 0
    """It rises with each `--retrain`, so that the new trials lie beside the old until they end."""

    @property
    def labels(self) -> tuple[str, str]:
        return self.env, self.algorithm

    @property
    def is_stock(self) -> bool:
        """Whether its algorithm is one of RLlib's own, told without importing the user's module."""
        return "num_envs" not in self.settings

    @property
    def values(self) -> dict[str, Any]:
        """Its parameters and settings, fit to save and show: any URI has lost its secrets."""
        names = {"system": self.system, "method": self.method}
        return public_values(names | self.parameters | self.settings)


@dataclasses.dataclass(frozen=True)
class Trial:
    cell: Cell
    seed: int

    @property
    def name(self) -> str:
        return f"{self.cell.env}/{self.cell.algorithm}/seed-{self.seed}"

    @property
    def key(self) -> str:
        """Unique, and safe as a file name."""
        digest = hashlib.sha256(json.dumps(self.cell.labels).encode()).hexdigest()[:8]
        key = f"{slug(self.cell.env)}_{slug(self.cell.algorithm)}_{self.seed}_{digest}"
        return f"{key}_{self.cell.generation}" if self.cell.generation else key

    @property
    def epochs(self) -> int:
        return self.cell.settings["epochs"]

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
