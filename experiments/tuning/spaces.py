"""What is searched for each algorithm: its ranges, and which of them give whole numbers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ...algos.registry import Method
from ...common.inputs import InputError, brief
from ...common.secrets import public_values
from ..owners import Given, Grid, Pair, Scope
from ..schema import Entry, Layer, key_of
from .ranges import KINDS, Range, is_whole_type, ranges_in

_WHY_NOT_TUNED = {
    "cost_limit": "the limit is what the candidates must keep",
    "epochs": "all candidates get the same number of steps",
    "steps_per_epoch": "all candidates get the same number of steps",
    "override": "each override is an algorithm of its own",
    "uncertainty": "all candidates face the same errors",
}
_LONGEST_LABEL = 90
"""This leaves room for a candidate's number."""


class Space(NamedTuple):
    """One algorithm, and its ranges."""

    label: str
    entry: dict[str, Any]
    """Its entry in `algorithms`, with the ranges in it."""
    ranges: dict[str, Range]
    whole: list[str]
    """The keys of the ranges that give whole numbers."""

    @property
    def first_values(self) -> dict[str, Any]:
        """Each range's lower end or first choice."""
        return {key: searched.values[0] for key, searched in self.ranges.items()}

    def extremes(self) -> Iterator[dict[str, Any]]:
        """Yields the first values, and then those with each other end or choice in turn."""
        yield self.first_values
        for key, searched in self.ranges.items():
            for value in searched.values[1:]:
                yield self.first_values | {key: value}


def spaces_of(file: Layer) -> list[Space]:
    """Returns a space for each algorithm of a file, also for one without a range.

    A range is a value like any other to the `Grid`, which says whose key it stands under.
    """
    # This comes first, since the grid would look a range of overrides up as a name.
    _refuse_untunable(file.sections)
    for algorithm in file.axes.get("algorithms", []):
        _refuse_untunable(algorithm.values)

    grid = Grid(file, Layer())
    _refuse_misplaced(file, grid)
    spaces = [_space_of(algorithm, grid) for algorithm in grid.algorithms]

    for key, written in file.shared.items():
        is_taken = any(space.entry.get(key) is written for space in spaces)
        if ranges_in({key: written}) and not is_taken:
            raise InputError(f"{key} has a range, and no algorithm takes its value from there")
    if not any(space.ranges for space in spaces):
        raise InputError(f"no setting has a range: write one of {', '.join(KINDS)} as its value")
    if len({space.label for space in spaces}) < len(spaces):
        raise InputError("algorithms: give each entry its own label")
    return spaces


def _refuse_untunable(values: dict[str, Any]) -> None:
    for name, searched in ranges_in(values).items():
        key = key_of(name.partition(".")[0])
        if key in _WHY_NOT_TUNED:
            raise InputError(f"{name} cannot have a range: {_WHY_NOT_TUNED[key]}")
        if public_values(searched) != searched:
            raise InputError(
                f"{name}: a range cannot hold a secret, since its candidates are saved"
            )


def _refuse_misplaced(file: Layer, grid: Grid) -> None:
    """Raises for a range in a section, or in an environment's entry."""
    env_entries = [task.entry.values for task in grid.tasks]
    for values in (*file.sections.values(), *env_entries):
        misplaced = list(ranges_in(values))
        if misplaced:
            raise InputError(
                f"{misplaced[0]}: put a range into an algorithm's entry, or at the top level"
            )


def _space_of(algorithm: Entry, grid: Grid) -> Space:
    pairs = [pair for task in grid.tasks for pair in grid.pairs_of(task, algorithm)]
    trained = _as_trained(algorithm, pairs)
    if len(trained.label) > _LONGEST_LABEL:
        raise InputError(f"label: use at most {_LONGEST_LABEL} characters: {brief(trained.label)}")

    # A candidate has another label, so what is written under this one moves into its entry.
    values = {given.key: given.value for given in grid.written_for(trained, Scope.ALGORITHM)}
    # So do the general ranges that it takes, since each algorithm has its own candidates.
    for pair in pairs:
        _refuse_ranges_without_effect(pair)
        for given in pair.settings.values():
            _refuse_mistyped_range(given, pair.method)
            if _is_general_range(given):
                values[given.key] = given.value

    entry: dict[str, Any] = {"name": algorithm.name}
    if algorithm.label != algorithm.name:
        entry["label"] = algorithm.label
    ranges = ranges_in(values)
    whole = [name for name, searched in ranges.items() if _gives_whole(name, searched, pairs)]
    return Space(trained.label, entry | values, ranges, whole)


def _as_trained(algorithm: Entry, pairs: list[Pair]) -> Entry:
    """Returns the entry behind its override, if one is named for it whatever the environment."""
    for pair in pairs:
        override = pair.override
        if override and override.scope is not Scope.ENV and not override.is_swept:
            return pair.algorithm
    return algorithm


def _is_general_range(given: Given) -> bool:
    return given.scope is Scope.ALL and bool(ranges_in({given.key: given.value}))


def _refuse_ranges_without_effect(pair: Pair) -> None:
    """Raises for a general range of a key for which the environment has its own value."""
    searched_keys = {given.key for given in pair.received if _is_general_range(given)}
    for given in pair.received:
        if given.key in searched_keys and given.scope is Scope.ENV and not given.is_in_kwargs:
            raise InputError(
                f"{given.key} has a range, and a value for {pair.env.label}: remove one"
            )


def _refuse_mistyped_range(given: Given, method: Method) -> None:
    """Raises for a mapping that is no range, where a number belongs."""
    # A cost limit is a number, or a mapping with one for each named cost.
    takes_only_numbers = isinstance(method.default(given.key), int | float)
    if given.key == "cost_limit" or not takes_only_numbers or not isinstance(given.value, dict):
        return
    if given.key not in ranges_in({given.key: given.value}):
        raise InputError(
            f"{given.key}: a range is one of {', '.join(KINDS)}, got {brief(given.value)}"
        )


def _gives_whole(name: str, searched: Range, pairs: list[Pair]) -> bool:
    """Returns whether a range gives whole numbers, which the declaration of its key says."""
    if searched.kind == "choice" or not all(float(end).is_integer() for end in searched.values):
        return False
    key, *path = name.split(".")
    for pair in pairs:
        if not path and pair.takes(key):
            return is_whole_type(pair.declared_type(key))
        if path and key == "config" and pair.method.is_native:
            default = _default_in_rllib(pair.method, path)
            # RLlib declares no types, so that of the default stands in. Without a default, a whole
            # number between whole ends is right for a count and for a size.
            return default is None or type(default) is int
    return False


def _default_in_rllib(method: Method, path: list[str]) -> Any:
    """Returns RLlib's default for a path in `config`, such as `model_config.max_seq_len`."""
    # Imported late, since only a search of RLlib's own algorithms needs RLlib.
    from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

    config = method.algorithm_class.get_default_config()
    key, *inner_keys = path
    if key == "model_config":
        default = vars(DefaultModelConfig()) | config.model_config
    elif key == "lambda":
        default = config.lambda_
    else:
        # RLlib's config holds each value in an attribute of its name.
        default = getattr(config, key, None)
    for inner_key in inner_keys:
        default = default.get(inner_key) if isinstance(default, dict) else None
    return default
