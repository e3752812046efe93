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

    concurrency: int = Field(0, ge=0, le=100_000)
    checkpoint_seconds: float = Field(3.0, ge=0, le=86_400)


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

    @property
    def labels(self) -> tuple[str, str]:
        return self.env, self.algorithm

    @property
    def values(self) -> dict[str, Any]:
        """Fit to save and show: a URI among them has lost its secrets."""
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
        return f"{slug(self.cell.env)}_{slug(self.cell.algorithm)}_{self.seed}_{digest}"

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
