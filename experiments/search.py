"""An experiment file with ranges: what is searched, and the experiments that try candidates."""

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import Field

from ..inputs import Checked, InputError, brief
from .expansion import MAX_TRIALS, MODULE_FOLDER, experiment_of, read_experiment
from .ranges import KINDS, Range, range_in
from .schema import AXES, Entry, Layer, file_layer, key_of
from .trials import Experiment
from .user_code import find_modules_in

_NOT_TUNED = {
    "cost_limit": "the limit is what the candidates must keep",
    **dict.fromkeys(("epochs", "steps_per_epoch"), "all candidates get the same number of steps"),
    "override": "each override is an algorithm of its own",
}
_TAKE_MAPPINGS = "uncertainty", "cost_limit", "start_from", "config"
_LONGEST_LABEL = 90


class TuneOptions(Checked):
    """The section `tune`."""

    candidates: int = Field(ge=2, le=1000, description="settings to try for each algorithm")
    seeds: list[int] = Field(min_length=1, description="each candidate's, and none of the final")
    rounds: int = Field(
        4, ge=1, le=1000, description="a round trains side by side, and learns from those before it"
    )


class Space(NamedTuple):
    """One algorithm, and its ranges."""

    label: str
    entry: dict[str, Any]
    """Its entry in `algorithms`, without the ranges."""
    ranges: dict[str, Range]
    whole: tuple[str, ...] = ()
    """The keys whose values are whole numbers."""


class Candidate(NamedTuple):
    algorithm: str
    number: int
    values: dict[str, Any]

    @property
    def label(self) -> str:
        return f"{self.algorithm} #{self.number}"


@dataclasses.dataclass(frozen=True)
class Search:
    name: str
    title: str
    module_folder: Path
    options: TuneOptions
    rest: dict[str, Any]
    """The file without `tune`, `algorithms` and the ranges."""
    spaces: list[Space]
    """Also the algorithms without a range, which are not trained."""
    imported: Sequence[str] = ()
    """The modules that loading the file brought in, which workers may need."""

    @classmethod
    def load(cls, name: str) -> Self:
        """Checks all that can be checked before training."""
        content, path, folder = read_experiment(name)
        find_modules_in(folder)
        loaded_before = set(sys.modules)
        try:
            if not isinstance(content, dict) or not isinstance(content.get("tune"), dict):
                raise InputError("add a section such as tune: {candidates: 30, seeds: [100, 101]}")
            options = _options_of(content.pop("tune"))
            rest, spaces = _split(content, options)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        search = cls(name, path.stem, folder, options, rest, spaces)
        checked = list(map(search._checked, spaces))
        imported = sorted(sys.modules.keys() - loaded_before)
        return dataclasses.replace(search, spaces=checked, imported=imported)

    @property
    def searched(self) -> list[Space]:
        return [space for space in self.spaces if space.ranges]

    def experiment(self, candidates: Sequence[Candidate]) -> Experiment:
        """The trials of these candidates, on the seeds for tuning."""
        entries = {space.label: space.entry for space in self.spaces}
        algorithms = [
            entries[candidate.algorithm] | candidate.values | {"label": candidate.label}
            for candidate in candidates
        ]
        experiment = self._expand(algorithms)
        if experiment.modules is None:
            return experiment
        imported = sorted({*experiment.modules.imported, *self.imported})
        modules = dataclasses.replace(experiment.modules, imported=imported)
        return dataclasses.replace(experiment, modules=modules)

    def best_file(self, winners: Mapping[str, Candidate], has_modules: bool) -> dict[str, Any]:
        """The content of an experiment file with the winners' values, and the final seeds."""
        algorithms = [
            space.entry | (winners[space.label].values if space.ranges else {})
            for space in self.spaces
        ]
        place = {MODULE_FOLDER: str(self.module_folder)} if has_modules else {}
        return {"envs": self.rest["envs"], "algorithms": algorithms} | self.rest | place

    def _expand(self, algorithms: list[dict[str, Any]]) -> Experiment:
        """The file's own algorithms stay in it, so that a key which only they take is known."""
        content = self.rest | {"algorithms": [space.entry for space in self.spaces]}
        chosen = {"algorithms": algorithms, "seeds": self.options.seeds}
        return experiment_of(content, self.name, self.title, self.module_folder, chosen=chosen)

    def _checked(self, space: Space) -> Space:
        """Tries each end and each choice, and finds out which keys take whole numbers."""
        cells = [trial.cell for trial in self._expand([space.entry]).trials]
        if space.ranges and len({cell.algorithm for cell in cells}) > 1:
            raise InputError(
                f"{self.name}: {space.label} sweeps a list of values. Write {{choice: […]}} to "
                "search among them, or give each its own entry"
            )
        for key, searched in space.ranges.items():
            for value in searched.values:
                self._expand([space.entry | {key: value}])
        defaults = cells[0].values
        return space._replace(whole=tuple(k for k in space.ranges if type(defaults.get(k)) is int))


def _options_of(section: dict[str, Any]) -> TuneOptions:
    try:
        seeds = file_layer({"seeds": section["seeds"]}).axes if "seeds" in section else {}
        return TuneOptions.parse(section | seeds)
    except InputError as error:
        raise InputError(f"tune: {error}") from None


def _split(content: dict[str, Any], options: TuneOptions) -> tuple[dict[str, Any], list[Space]]:
    """The content without its algorithms and its ranges, and each algorithm's space."""
    content = {key_of(key) if key_of(key) in AXES else key: v for key, v in content.items()}
    shared = {key_of(k): found for k, v in content.items() if (found := range_in(str(k), v))}
    rest = {key: value for key, value in content.items() if key_of(key) not in shared}
    layer = file_layer(rest)
    for axis in (axis for axis in AXES if axis not in layer.axes):
        raise InputError(f"{axis}: key is missing")
    if both := sorted(set(layer.axes["seeds"]) & set(options.seeds)):
        raise InputError(
            f"tune: the seed {both[0]} is also a final seed, whose result would then flatter the "
            "winner. Give tune other seeds"
        )
    for values in (*layer.sections.values(), *(env.values for env in layer.axes["envs"])):
        for key in (key for key, value in values.items() if range_in(key, value)):
            raise InputError(f"{key}: put a range into an algorithm's entry, or at the top level")

    del rest["algorithms"]
    spaces = [_space_of(entry, layer, shared) for entry in layer.axes["algorithms"]]
    for key in shared.keys() - {key for space in spaces for key in space.ranges}:
        raise InputError(f"{key} has a range, and no algorithm takes its value from there")
    if not (searched := [space for space in spaces if space.ranges]):
        raise InputError(f"no setting has a range: write one of {', '.join(KINDS)} as its value")
    if len({space.label for space in spaces}) < len(spaces):
        raise InputError("algorithms: give each entry its own label")
    count = len(searched) * options.candidates * len(options.seeds) * len(layer.axes["envs"])
    if count > MAX_TRIALS:
        raise InputError(f"tune: {count:,} trials are over the limit of {MAX_TRIALS:,}")
    return rest, spaces


def _space_of(entry: Entry, layer: Layer, shared: dict[str, Range]) -> Space:
    # A section under the label joins the entry, since a candidate has another label.
    values = layer.scoped(entry) | entry.values
    override = values.get("override")
    takes_it = entry.takes_override and override and not isinstance(override, list | dict)
    behind = entry.behind(override)[0] if takes_it else entry
    ranges = {k: v for k, v in shared.items() if k in (behind.keys or ()) and k not in values}
    for key, value in values.items():
        if found := range_in(key, value):
            ranges[key] = found
        elif isinstance(value, dict) and key not in _TAKE_MAPPINGS:
            raise InputError(f"{key}: a range is one of {', '.join(KINDS)}, got {brief(value)}")
    for key in ranges.keys() & _NOT_TUNED.keys():
        raise InputError(f"{key} cannot have a range: {_NOT_TUNED[key]}")
    if ranges and len(behind.label) > _LONGEST_LABEL:
        raise InputError(f"label: use at most {_LONGEST_LABEL} characters: {brief(behind.label)}")
    fixed = {key: value for key, value in values.items() if key not in ranges}
    label = {} if entry.label == entry.name else {"label": entry.label}
    return Space(behind.label, {"name": entry.name} | label | fixed, ranges)
