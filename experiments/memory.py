"""The least memory that a trial needs, so that one that cannot fit is refused before it starts.

Only the large arrays are counted, each at its smallest, so a trial that would fit is never refused.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..algos.registry import find_method
from ..algos.settings import PPOSettings, SACSettings, Settings
from ..common.folder_format import Cell

_BYTES_OF_FLOAT32 = 4
_COPIES_OF_WEIGHTS = 4
"""The learner's, the runner's, and Adam's two moments or else the vectors of a trust region."""


class Need(NamedTuple):
    """What the largest of some trials needs."""

    size: int
    """In bytes."""
    why: str

    def problem_with(self, memory: int) -> str | None:
        """Returns why a machine with this many bytes cannot train it, or None if it may."""
        if self.size <= memory:
            return None
        return f"has {memory / 1e9:,.0f} GB of memory, and {self.why}"


def largest_need(cells: Iterable[Cell]) -> Need:
    """Returns the need of the cell that needs the most."""
    # A cell comes once for each of its seeds.
    distinct = {id(cell): cell for cell in cells}
    return max(map(_need_of, distinct.values()), default=Need(0, ""))


def _need_of(cell: Cell) -> Need:
    arrays = _arrays_of_rllib_algorithm(cell) if cell.is_native else _arrays_of_our_learner(cell)
    size = _BYTES_OF_FLOAT32 * sum(arrays.values())
    largest = max(arrays, key=lambda name: arrays[name])
    trial = f"{cell.algorithm} on {cell.env}"
    return Need(size, f"{trial} needs at least {size / 1e9:,.0f} GB, above all for {largest}")


def _arrays_of_our_learner(cell: Cell) -> dict[str, int]:
    """Returns how many numbers each large array holds. Its name says which settings shrink it."""
    settings = cell.settings
    model = find_method(cell.method).learner_settings
    steps = settings["steps_per_epoch"]
    hidden = [settings["hidden_size"]] * settings["hidden_layers"]
    policy_weights = _weights([cell.inputs, *hidden, cell.outputs])
    critic_weights = _weights([cell.inputs, *hidden, 1])
    weights = policy_weights + critic_weights
    # A step has an observation, the next observation and an action.
    step_size = 2 * cell.inputs + cell.outputs
    # A gradient needs every hidden layer's outputs for each row of its batch.
    activations = sum(hidden)

    arrays = {
        "its networks: lower hidden_size or hidden_layers": _COPIES_OF_WEIGHTS * weights,
        "an epoch's steps: lower steps_per_epoch": steps * step_size,
    }
    if issubclass(model, Settings):
        arrays["an epoch's activations: lower steps_per_epoch or hidden_size"] = steps * activations
        arrays |= _minibatch_indices(settings, "critic_steps", "critic_batch")
    if cell.override and cell.override.name == "bf-lag":
        arrays |= _minibatch_indices(settings, "proposal_steps", "proposal_batch")
    if issubclass(model, PPOSettings):
        rows = min(settings["minibatch"], steps)
        arrays["a batch's activations: lower minibatch or hidden_size"] = rows * activations
    if issubclass(model, SACSettings):
        rows = settings["minibatch"]
        arrays["a batch's activations: lower minibatch or hidden_size"] = rows * activations
        stored_steps = min(settings["buffer_steps"], cell.epochs * steps)
        arrays["its replay buffer: lower buffer_steps"] = stored_steps * step_size
    return arrays


def _minibatch_indices(settings: dict[str, Any], steps_key: str, size_key: str) -> dict[str, int]:
    """Returns the array in which the rows of all of an epoch's minibatches are drawn at once."""
    # A minibatch that holds the whole epoch is not drawn.
    if settings[size_key] >= settings["steps_per_epoch"]:
        return {}
    name = f"the rows of its minibatches: lower {steps_key} or {size_key}"
    # An index is as large as two float32.
    return {name: 2 * settings[steps_key] * settings[size_key]}


def _arrays_of_rllib_algorithm(cell: Cell) -> dict[str, int]:
    """Returns the large arrays of one of RLlib's own algorithms, from what its `config` sets."""
    config = cell.settings["config"]
    inputs = cell.inputs
    outputs = cell.outputs
    model = config.get("model_config") or {}
    hidden = [*_sizes(model.get("fcnet_hiddens")), *_sizes(model.get("head_fcnet_hiddens"))]
    weights = _weights([inputs, *hidden, outputs])
    if model.get("use_lstm"):
        # Each of its four gates has a square matrix.
        weights += 4 * _size(model.get("lstm_cell_size")) ** 2
    batch_keys = "train_batch_size_per_learner", "train_batch_size"
    batch = max(_size(config.get(key)) for key in batch_keys)
    # Without a minibatch_size, the algorithm's default may be a few rows.
    rows = min(batch, _size(config.get("minibatch_size")))
    return {
        "its networks: lower the sizes in model_config": _COPIES_OF_WEIGHTS * weights,
        "a batch's steps: lower train_batch_size_per_learner": batch * (inputs + outputs),
        "an epoch's steps: lower steps_per_epoch": cell.settings["steps_per_epoch"] * outputs,
        "a batch's activations: lower minibatch_size": rows * sum(hidden),
    }


def _size(value: Any) -> int:
    """Returns a size in RLlib's config, or 0 if it is no number, which nothing has checked."""
    return int(value) if isinstance(value, int | float) else 0


def _sizes(values: Any) -> list[int]:
    """Returns the sizes in a list of RLlib's config, and none if it is no list."""
    if not isinstance(values, list):
        return []
    return [_size(value) for value in values]


def _weights(widths: Sequence[int]) -> int:
    """Returns the number of weights and biases in a network whose layers have these widths."""
    return sum((before + 1) * after for before, after in itertools.pairwise(widths))
