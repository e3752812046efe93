"""An experiment file with ranges: what is searched, and the experiments that try candidates."""

import dataclasses
import functools
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import Field

from ...algos.registry import find_method
from ...common.folder_format import Cell
from ...common.inputs import Checked, InputError, brief
from ...common.secrets import public_values
from ..entries import OVERRIDE, behind, entries_of, takes_override
from ..expansion import MODULE_FOLDER, experiment_of, read_experiment
from ..keywords import keywords_of
from ..schema import AXES, Entry, Layer, file_layer, key_of
from ..trials import MAX_TRIALS, Experiment
from ..user_code import find_modules_in, modules_named
from .ranges import KINDS, Range, filled_in, is_whole_type, ranges_in

_NOT_TUNED = {
    "cost_limit": "the limit is what the candidates must keep",
    **dict.fromkeys(("epochs", "steps_per_epoch"), "all candidates get the same number of steps"),
    "override": "each override is an algorithm of its own",
    "uncertainty": "all candidates face the same errors",
}
_LONGEST_LABEL = 90


class TuneOptions(Checked):
    """The section `tune`."""

    candidates: int = Field(ge=2, le=1000, description="settings to try for each algorithm")
    seeds: list[int] = Field(min_length=1, description="each candidate's, and none of the final")
    rounds: int = Field(
        4, ge=1, le=1000, description="a round trains side by side, and learns from those before it"
    )


class Candidate(NamedTuple):
    algorithm: str
    number: int
    values: dict[str, Any]

    @property
    def label(self) -> str:
        return f"{self.algorithm} #{self.number}"

    @staticmethod
    def label_in(algorithm: str) -> str:
        """A trial's label may go on after its candidate's, as `ppo #1 (sizes=[8, 8])` does."""
        return re.sub(r"( #\d+)(\+\S+)?( \(\w+=.*\))?$", r"\1", algorithm)


class Space(NamedTuple):
    """One algorithm, and its ranges."""

    label: str
    entry: dict[str, Any]
    """Its entry in `algorithms`, with the ranges in it."""
    ranges: dict[str, Range]
    whole: tuple[str, ...] = ()
    """The keys whose values are whole numbers."""

    @property
    def first_values(self) -> dict[str, Any]:
        """Each range's lower end or first choice."""
        return {key: searched.values[0] for key, searched in self.ranges.items()}

    def extremes(self) -> Iterator[dict[str, Any]]:
        """The first values, and those with each other end and each other choice in turn."""
        yield self.first_values
        for key, searched in self.ranges.items():
            for value in searched.values[1:]:
                yield self.first_values | {key: value}


@dataclasses.dataclass(frozen=True)
class Search:
    name: str
    title: str
    module_folder: Path
    options: TuneOptions
    rest: dict[str, Any]
    """The file without `tune`, `algorithms` and the general keys that have ranges."""
    spaces: list[Space]
    """Also the algorithms without a range, which are not trained."""
    imported: Sequence[str] = ()
    """The modules that loading the file brought in, which workers may need."""
    extremes: Sequence[Cell] = ()
    """The cells at each end and each choice of each range."""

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

        checked, extremes = [], []
        for space in spaces:
            cells = search._tried_out(space)
            whole = tuple(key for key in space.ranges if _is_whole(key, space, cells))
            checked.append(space._replace(whole=whole))
            extremes += cells
        imported = sorted(sys.modules.keys() - loaded_before)
        return dataclasses.replace(search, spaces=checked, imported=imported, extremes=extremes)

    @property
    def searched(self) -> list[Space]:
        return [space for space in self.spaces if space.ranges]

    def experiment(self, candidates: Sequence[Candidate]) -> Experiment:
        """The trials of these candidates, on the seeds for tuning."""
        entries = {space.label: space.entry for space in self.spaces}
        # The file's own algorithms stay in it, so that a key which only they take is known.
        algorithms = [filled_in(space.entry, space.first_values) for space in self.spaces]
        for candidate in candidates:
            entry = filled_in(entries[candidate.algorithm], candidate.values)
            algorithms.append(entry | {"label": candidate.label})
        chosen = {"algorithms": [c.label for c in candidates], "seeds": self.options.seeds}
        try:
            file = file_layer(self.rest | {"algorithms": algorithms})
            experiment = experiment_of(file, file_layer(chosen), self.title, self.module_folder)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if experiment.modules is None:
            return experiment
        imported = sorted({*experiment.modules.imported, *self.imported})
        modules = dataclasses.replace(experiment.modules, imported=imported)
        return dataclasses.replace(experiment, modules=modules)

    def best_file(self, winners: Mapping[str, Candidate]) -> dict[str, Any]:
        """The content of an experiment file with the winners' values, and the final seeds."""
        algorithms = [
            filled_in(space.entry, winners[space.label].values if space.ranges else {})
            for space in self.spaces
        ]
        names = [name for cell in self.extremes for name in (cell.system, cell.method)]
        place = {MODULE_FOLDER: str(self.module_folder)} if modules_named(*names) else {}
        return {"envs": self.rest["envs"], "algorithms": algorithms} | self.rest | place

    def _tried_out(self, space: Space) -> list[Cell]:
        """The cells of a space's extremes. Raises if one of them could not be trained."""
        found = []
        for values in space.extremes():
            trials = self.experiment([Candidate(space.label, 1, values)]).trials
            if space.ranges and len({trial.cell.algorithm for trial in trials}) > 1:
                raise InputError(
                    f"{self.name}: {space.label} sweeps a list of values. Write {{choice: […]}} to "
                    "search among them, or give each its own entry"
                )
            found += [trial.cell for trial in trials if trial.seed == self.options.seeds[0]]
        return found


def _is_whole(key: str, space: Space, cells: list[Cell]) -> bool:
    """Whether a range is to give whole numbers, which the declaration of its key says."""
    searched = space.ranges[key]
    if searched.kind == "choice" or not all(float(end).is_integer() for end in searched.values):
        return False
    for cell in cells:
        method = find_method(cell.method)
        field = method.field(key)
        if field:
            return is_whole_type(field.annotation)
        if key.startswith("config."):
            return is_whole_type(_type_in_config(method.algorithm_class, key.split(".")[1:]))
        if key in cell.parameters:
            return is_whole_type(keywords_of(cell.system, False).types.get(key))
    return False


def _type_in_config(algorithm: Any, path: list[str]) -> type:
    """RLlib's config declares no types for its values, so that of the default stands in."""
    # Imported late, since only a search of RLlib's own algorithms needs RLlib.
    from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

    config = algorithm.get_default_config()
    if path[0] == "model_config":
        default = (vars(DefaultModelConfig()) | config.model_config).get(path[-1])
    elif path == ["lambda"]:
        default = config.lambda_
    else:
        first = getattr(config, path[0], None)
        default = functools.reduce(lambda found, key: (found or {}).get(key), path[1:], first)
    # Without a default, a whole number between whole ends is right for a count and for a size.
    return int if default is None else type(default)


def _options_of(section: dict[str, Any]) -> TuneOptions:
    try:
        seeds = file_layer({"seeds": section["seeds"]}).axes if "seeds" in section else {}
        return TuneOptions.parse(section | seeds)
    except InputError as error:
        raise InputError(f"tune: {error}") from None


def _split(content: dict[str, Any], options: TuneOptions) -> tuple[dict[str, Any], list[Space]]:
    """The content without its algorithms and its ranges, and each algorithm's space."""
    layer = file_layer(content)
    missing = [axis for axis in AXES if axis not in layer.axes]
    if missing:
        raise InputError(f"{missing[0]}: key is missing")
    both = sorted(set(layer.axes["seeds"]) & set(options.seeds))
    if both:
        raise InputError(
            f"tune: the seed {both[0]} is also a final seed, whose result would then flatter the "
            "winner. Give tune other seeds"
        )
    envs, _ = entries_of("envs", layer, Layer())
    algorithms, _ = entries_of("algorithms", layer, Layer())
    layer.settle([*envs, *algorithms])

    general = {key: value for key, value in layer.shared.items() if ranges_in({key: value})}
    for values in (*layer.sections.values(), *(env.values for env in envs)):
        misplaced = list(ranges_in(values))
        if misplaced:
            raise InputError(
                f"{misplaced[0]}: put a range into an algorithm's entry, or at the top level"
            )
    for env in envs:
        fixed = [key for values in (*layer.sections_of(env), env.values) for key in values]
        fixed = [key for key in fixed if key in general]
        if fixed:
            raise InputError(f"{fixed[0]} has a range, and a value for {env.label}: remove one")

    spaces = [_space_of(entry, layer, general) for entry in algorithms]
    _check_spaces(spaces, general)
    searched = sum(bool(space.ranges) for space in spaces)
    count = searched * options.candidates * len(options.seeds) * len(envs)
    if count > MAX_TRIALS:
        raise InputError(f"tune: {count:,} trials are over the limit of {MAX_TRIALS:,}")

    rest = {key_of(key) if key_of(key) in AXES else key: value for key, value in content.items()}
    rest = {key: value for key, value in rest.items() if key_of(key) not in general}
    del rest["algorithms"]
    return rest, spaces


def _space_of(entry: Entry, layer: Layer, general: dict[str, Any]) -> Space:
    """`general` has the top-level keys with ranges. Those that the entry takes move into it."""
    trained = entry
    values = _with_sections(entry, layer)
    override = values.get(OVERRIDE, layer.shared.get(OVERRIDE))
    if takes_override(entry) and isinstance(override, str):
        (trained,) = behind(entry, override)
        values = _with_sections(trained, layer)
    method = find_method(trained.name)
    values |= {key: general[key] for key in general if key in method.keys and key not in values}

    ranges = ranges_in(values)
    for key in ranges:
        reason = _NOT_TUNED.get(key.partition(".")[0])
        if reason:
            raise InputError(f"{key} cannot have a range: {reason}")
        if public_values(ranges[key]) != ranges[key]:
            raise InputError(f"{key}: a range cannot hold a secret, since its candidates are saved")
    for key, value in values.items():
        field = method.field(key)
        is_number = field is not None and isinstance(field.default, int | float)
        if is_number and isinstance(value, dict) and key not in {*ranges, "cost_limit"}:
            raise InputError(f"{key}: a range is one of {', '.join(KINDS)}, got {brief(value)}")
    if len(trained.label) > _LONGEST_LABEL:
        raise InputError(f"label: use at most {_LONGEST_LABEL} characters: {brief(trained.label)}")
    label = {} if entry.label == entry.name else {"label": entry.label}
    return Space(trained.label, {"name": entry.name} | label | values, ranges)


def _with_sections(entry: Entry, layer: Layer) -> dict[str, Any]:
    """A section under an entry's label joins its values, since a candidate has another label."""
    values: dict[str, Any] = {}
    for section in layer.sections_of(entry):
        values |= section
    return values | entry.values


def _check_spaces(spaces: list[Space], general: dict[str, Any]) -> None:
    for key, written in general.items():
        if not any(space.entry.get(key) is written for space in spaces):
            raise InputError(f"{key} has a range, and no algorithm takes its value from there")
    if not any(space.ranges for space in spaces):
        raise InputError(f"no setting has a range: write one of {', '.join(KINDS)} as its value")
    if len({space.label for space in spaces}) < len(spaces):
        raise InputError("algorithms: give each entry its own label")
