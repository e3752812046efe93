"""The files of an output folder, and what its manifest records, for training and for analysis."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Self

from .inputs import InputError, slug
from .plain_data import from_json
from .upgrades import upgraded_cell

FORMAT = 5
"""The version of the folder's layout, of `study.json` and of the checkpoints."""
FIRST_WITH_JOURNALS = 5
MANIFEST = "study.json"
DATABASE = "mlflow.db"
JOURNALS = "trials"
METRICS = "metrics.csv.gz"
OUTCOMES = "outcomes.json"
"""This and `METRICS` sum up the journals. With the manifest they are all that a report needs."""
STRESS = "stress.csv"
STARTS = "starts"


@dataclasses.dataclass(frozen=True)
class Part:
    """A task, a learner or an override, with the values that are its own."""

    name: str
    values: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Cell:
    """An environment and an algorithm, with every value resolved. Each seed of it is a trial."""

    env: str
    algorithm: str
    """`env` and `algorithm` are labels. The next three fields say what they stand for."""
    task: Part
    learner: Part
    override: Part | None
    is_native: bool = False
    """Whether the learner is one of RLlib's own algorithms."""
    inputs: int = 0
    outputs: int = 0
    """The numbers of the policy's inputs and outputs. Formats 1 to 4 did not record them."""
    env_keys: list[str] = dataclasses.field(default_factory=list)
    algorithm_keys: list[str] = dataclasses.field(default_factory=list)
    """The keys that were set for its environment or its algorithm alone, and not for all trials."""
    given_keys: list[str] = dataclasses.field(default_factory=list)
    """The settings that were set at all, and are not defaults. Formats 1 to 4 lack them."""
    code: dict[str, str] = dataclasses.field(default_factory=dict)
    """A hash of each of the user's modules that it runs."""
    guarantee: str = ""
    """What its override guarantees, in words."""
    generation: int = 0
    """It rises with each `--retrain`, so that the new trials lie beside the old until they end."""
    earlier_epochs: list[int] = dataclasses.field(default_factory=list)
    """The lengths that it had before. Their last checkpoints are kept."""

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> Self:
        """Returns the cell that `dataclasses.asdict` turned into these fields."""
        fields = dict(fields)
        for owner in ("task", "learner", "override"):
            if fields[owner]:
                fields[owner] = Part(**fields[owner])
        return cls(**fields)

    @property
    def labels(self) -> tuple[str, str]:
        return self.env, self.algorithm

    @property
    def system(self) -> str:
        return self.task.name

    @property
    def parameters(self) -> dict[str, Any]:
        return self.task.values

    @property
    def method(self) -> str:
        return method_name(self.learner.name, self.override.name if self.override else None)

    @property
    def settings(self) -> dict[str, Any]:
        """The learner's values and the override's, which never share a key."""
        if self.override is None:
            return self.learner.values
        return self.learner.values | self.override.values

    @property
    def epochs(self) -> int:
        return self.learner.values["epochs"]

    def columns(self, other_settings: Collection[str] = ()) -> dict[str, Any]:
        """Returns the parameters and the settings in one row.

        A parameter that is named like a setting, of this cell or among `other_settings`, gets the
        prefix `task_`.
        """
        settings = self.settings
        row = {}
        for key, value in self.parameters.items():
            is_taken = key in settings or key in other_settings
            row[f"task_{key}" if is_taken else key] = value
        return row | settings

    def trial_key(self, seed: int) -> str:
        """Names one of its trials. The key is unique in a folder, and safe as a file name."""
        digest = hashlib.sha256(json.dumps(self.labels).encode()).hexdigest()[:8]
        key = f"{slug(self.env)}_{slug(self.algorithm)}_{seed}_{digest}"
        return f"{key}_{self.generation}" if self.generation else key


def method_name(learner: str, override: str | None) -> str:
    """Returns a name such as `cpo+bf-line`. An override's name alone stands for TRPO behind it."""
    if override and learner != "trpo":
        return f"{learner}+{override}"
    return override or learner


def read_manifest(folder: Path) -> dict[str, Any]:
    """Returns what `study.json` holds, in today's format.

    `cells` and `retraining` are lists of a `Cell` and its seeds.
    """
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} is not an output folder of `run`: it has no {MANIFEST}")
    with naming_damage(folder):
        saved = from_json(path.read_bytes())
        version = saved.pop("format")
        if version not in range(1, FORMAT + 1):
            raise InputError(
                f"{path} has format {version}, and this barrierbench reads up to {FORMAT}: upgrade "
                "barrierbench"
            )
        saved.setdefault("retraining", [])
        for group in ("cells", "retraining"):
            saved[group] = [_cell_and_seeds(upgraded_cell(cell, version)) for cell in saved[group]]
        return saved | {"stored_format": version}


def _cell_and_seeds(fields: dict[str, Any]) -> tuple[Cell, list[int]]:
    seeds = fields.pop("seeds")
    return Cell.from_plain(fields), seeds


@contextlib.contextmanager
def naming_damage(folder: Path) -> Iterator[None]:
    """Turns the errors of reading a malformed manifest into an InputError."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{folder / MANIFEST} is damaged: {cause}") from None
