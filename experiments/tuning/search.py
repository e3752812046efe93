"""An experiment file with ranges, and the experiments that try its candidates."""

import dataclasses
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import Field

from ...common.folder_format import Cell
from ...common.inputs import Checked, InputError
from ..expansion import MODULE_FOLDER, experiment_of, modules_of, read_experiment
from ..schema import AXES, Layer, file_layer, key_of, read_axis
from ..trials import MAX_TRIALS, Experiment
from ..user_code import find_modules_in
from .ranges import filled_in, ranges_in
from .spaces import Space, spaces_of


class TuneOptions(Checked):
    """The section `tune`."""

    candidates: int = Field(ge=2, le=1000, description="settings to try for each algorithm")
    seeds: list[int] = Field(min_length=1, description="each candidate's, and none of the final")
    rounds: int = Field(
        4, ge=1, le=1000, description="a round trains side by side, and learns from those before it"
    )


class Candidate(NamedTuple):
    """One algorithm, with a value drawn from each of its ranges."""

    algorithm: str
    number: int
    values: dict[str, Any]

    @property
    def label(self) -> str:
        return f"{self.algorithm} #{self.number}"

    @staticmethod
    def label_in(algorithm: str) -> str:
        """Returns the candidate's label in a trial's, such as `ppo #1+bf-line (sizes=[8, 8])`."""
        number, override, swept = r"( #\d+)", r"(\+\S+)?", r"( \(\w+=.*\))?"
        return re.sub(f"{number}{override}{swept}$", r"\1", algorithm)


@dataclasses.dataclass(frozen=True)
class Search:
    """An experiment file that has a section `tune`."""

    name: str
    """The file, as the user typed it."""
    title: str
    module_folder: Path
    options: TuneOptions
    fixed: dict[str, Any]
    """The file without `tune`, `algorithms` and the general keys that have ranges."""
    spaces: list[Space]
    """One for each algorithm. Those without a range are not trained."""
    imported: Sequence[str] = ()
    """The modules that loading the file brought in, which workers may need."""
    extremes: Sequence[Cell] = ()
    """The cells at each end and each choice of each range."""

    @classmethod
    def load(cls, name: str) -> Self:
        """Reads a file, and checks all that can be checked before training."""
        content, path, folder = read_experiment(name)
        find_modules_in(folder)
        loaded_before = set(sys.modules)
        try:
            if not isinstance(content, dict) or not isinstance(content.get("tune"), dict):
                raise InputError("add a section such as tune: {candidates: 30, seeds: [100, 101]}")
            options = _options_of(content.pop("tune"))
            file = file_layer(content)
            spaces = spaces_of(file)
            _check_options(options, file, spaces)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        search = cls(name, path.stem, folder, options, _fixed_part(content), spaces)

        extremes = [cell for space in spaces for cell in search._try_out(space)]
        imported = sorted(sys.modules.keys() - loaded_before)
        return dataclasses.replace(search, imported=imported, extremes=extremes)

    @property
    def searched(self) -> list[Space]:
        """The spaces that have a range."""
        return [space for space in self.spaces if space.ranges]

    def experiment(self, candidates: Sequence[Candidate]) -> Experiment:
        """Returns the trials of these candidates, on the seeds for tuning."""
        entries = {space.label: space.entry for space in self.spaces}
        # The file's own algorithms stay in it, so that a key which only they take is known.
        algorithms = [filled_in(space.entry, space.first_values) for space in self.spaces]
        for candidate in candidates:
            entry = filled_in(entries[candidate.algorithm], candidate.values)
            algorithms.append(entry | {"label": candidate.label})
        labels = [candidate.label for candidate in candidates]
        try:
            file = file_layer(self.fixed | {"algorithms": algorithms})
            # The candidates are picked from that file, as `--set` would pick them.
            picked = file_layer({"algorithms": labels, "seeds": self.options.seeds})
            experiment = experiment_of(file, picked, self.title, self.module_folder)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if experiment.modules is None:
            return experiment
        imported = sorted({*experiment.modules.imported, *self.imported})
        modules = dataclasses.replace(experiment.modules, imported=imported)
        return dataclasses.replace(experiment, modules=modules)

    def best_file(self, winners: Mapping[str, Candidate]) -> dict[str, Any]:
        """Returns the content of an experiment file with the final seeds and the winners' values.

        Args:
            winners: The best candidate of each space that has a range, by the space's label.
        """
        algorithms = []
        for space in self.spaces:
            drawn = winners[space.label].values if space.ranges else {}
            algorithms.append(filled_in(space.entry, drawn))
        content = {"envs": self.fixed["envs"], "algorithms": algorithms} | self.fixed
        # The new file lies in the output folder, away from the user's modules.
        if modules_of(self.extremes):
            content[MODULE_FOLDER] = str(self.module_folder)
        return content

    def _try_out(self, space: Space) -> list[Cell]:
        """Returns the cells of a space's extremes. Raises if one of them could not be trained."""
        cells = []
        for values in space.extremes():
            trials = self.experiment([Candidate(space.label, 1, values)]).trials
            labels = {trial.cell.algorithm for trial in trials}
            if space.ranges and len(labels) > 1:
                raise InputError(
                    f"{self.name}: {space.label} sweeps a list of values. Write {{choice: […]}} to "
                    "search among them, or give each its own entry"
                )
            cells += [trial.cell for trial in trials if trial.seed == self.options.seeds[0]]
        return cells


def _options_of(section: dict[str, Any]) -> TuneOptions:
    try:
        if "seeds" in section:
            section = section | {"seeds": read_axis("seeds", section["seeds"])}
        return TuneOptions.parse(section)
    except InputError as error:
        raise InputError(f"tune: {error}") from None


def _check_options(options: TuneOptions, file: Layer, spaces: list[Space]) -> None:
    """Raises if the search would train on a final seed, or would have too many trials."""
    shared_seeds = set(file.axes["seeds"]) & set(options.seeds)
    if shared_seeds:
        raise InputError(
            f"tune: the seed {min(shared_seeds)} is also a final seed, whose result would then "
            "flatter the winner. Give tune other seeds"
        )
    searched = [space for space in spaces if space.ranges]
    count = len(searched) * options.candidates * len(options.seeds) * len(file.axes["envs"])
    if count > MAX_TRIALS:
        raise InputError(f"tune: {count:,} trials are over the limit of {MAX_TRIALS:,}")


def _fixed_part(content: dict[str, Any]) -> dict[str, Any]:
    """Returns the file's content without its algorithms and its general ranges."""
    fixed = {}
    for written_key, value in content.items():
        key = key_of(written_key)
        if key == "algorithms":
            continue
        if key in AXES:
            fixed[key] = value
        elif not ranges_in({key: value}):
            fixed[written_key] = value
    return fixed
