"""The least memory that a trial needs, so that one that cannot fit is refused before it starts.

Only the large arrays are counted, each at its smallest, so a trial that would fit is never refused.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..algos.registry import find_method
from ..algos.settings import PPOSettings, SACSettings, Settings
from ..common.folder_format import Cell

_FLOAT = 4
"""Bytes of a float32."""
_COPIES_OF_WEIGHTS = 4
"""The learner's, the runner's, and Adam's two moments or else the vectors of a trust region."""


class Need(NamedTuple):
    """What the largest of some trials needs."""

    size: int
    """In bytes."""
    why: str

    def problem_with(self, memory: int) -> str | None:
        """Why a machine with this many bytes cannot train it, or None if it may."""
        if self.size <= memory:
            return None
        return f"has {memory / 1e9:,.0f} GB of memory, and {self.why}"


def largest_need(cells: Iterable[Cell]) -> Need:
    # A cell comes once for each of its seeds.
    distinct = {id(cell): cell for cell in cells}
    return max(map(_need_of, distinct.values()), default=Need(0, ""))


def _need_of(cell: Cell) -> Need:
    numbers = _of_stock_algorithm(cell) if cell.is_stock else _of_our_learner(cell)
    size = _FLOAT * sum(numbers.values())
    largest = max(numbers, key=numbers.__getitem__)
    trial = f"{cell.algorithm} on {cell.env}"
    return Need(size, f"{trial} needs at least {size / 1e9:,.0f} GB, above all for {largest}")


def _of_our_learner(cell: Cell) -> dict[str, int]:
    """How many numbers each kind of array holds, by what it is and which settings shrink it."""
    settings = cell.settings
    inputs, outputs = cell.inputs, cell.outputs
    model = find_method(cell.method).learner_settings
    steps = settings["steps_per_epoch"]
    hidden = [settings["hidden_size"]] * settings["hidden_layers"]
    of_step = 2 * inputs + outputs
    weights = _weights([inputs, *hidden, outputs]) + _weights([inputs, *hidden, 1])
    numbers = {
        "its networks: lower hidden_size or hidden_layers": _COPIES_OF_WEIGHTS * weights,
        "an epoch's steps: lower steps_per_epoch": steps * of_step,
    }
    # A gradient needs every hidden layer's outputs for each row of its batch.
    if issubclass(model, Settings):
        numbers["an epoch's activations: lower steps_per_epoch or hidden_size"] = steps * sum(
            hidden
        )
        numbers |= _of_minibatches(settings, "critic_steps", "critic_batch")
    if cell.override and cell.override.name == "bf-lag":
        numbers |= _of_minibatches(settings, "proposal_steps", "proposal_batch")
    if issubclass(model, PPOSettings):
        rows = min(settings["minibatch"], steps)
        numbers["a batch's activations: lower minibatch or hidden_size"] = rows * sum(hidden)
    if issubclass(model, SACSettings):
        rows = settings["minibatch"]
        numbers["a batch's activations: lower minibatch or hidden_size"] = rows * sum(hidden)
        stored = min(settings["buffer_steps"], cell.epochs * steps)
        numbers["its replay buffer: lower buffer_steps"] = stored * of_step
    return numbers


def _of_minibatches(settings: dict[str, Any], steps_key: str, size_key: str) -> dict[str, int]:
    """The rows of all of an epoch's minibatches are drawn at once, as indices of eight bytes."""
    if settings[size_key] >= settings["steps_per_epoch"]:
        return {}
    advice = f"the rows of its minibatches: lower {steps_key} or {size_key}"
    return {advice: 2 * settings[steps_key] * settings[size_key]}


def _of_stock_algorithm(cell: Cell) -> dict[str, int]:
    """Likewise for one of RLlib's own algorithms, from what its `config` sets."""
    config = cell.settings["config"]
    inputs, outputs = cell.inputs, cell.outputs
    model = config.get("model_config") or {}
    hidden = [*_sizes(model.get("fcnet_hiddens")), *_sizes(model.get("head_fcnet_hiddens"))]
    weights = _weights([inputs, *hidden, outputs])
    if model.get("use_lstm"):
        # Each of its four gates has a square matrix.
        weights += sum(4 * size**2 for size in _sizes([model.get("lstm_cell_size")]))
    batch_keys = "train_batch_size_per_learner", "train_batch_size"
    batch = max(_sizes([config.get(key) for key in batch_keys]), default=0)
    # Without a minibatch_size, the algorithm's default may be a few rows.
    rows = min(batch, max(_sizes([config.get("minibatch_size")]), default=0))
    return {
        "its networks: lower the sizes in model_config": _COPIES_OF_WEIGHTS * weights,
        "a batch's steps: lower train_batch_size_per_learner": batch * (inputs + outputs),
        "an epoch's steps: lower steps_per_epoch": cell.settings["steps_per_epoch"] * outputs,
        "a batch's activations: lower minibatch_size": rows * sum(hidden),
    }


def _sizes(values: Any) -> list[int]:
    """The numbers in a list of RLlib's config, whose values nothing has checked."""
    items = values if isinstance(values, list) else []
    return [int(item) for item in items if isinstance(item, int | float)]


def _weights(widths: Sequence[int]) -> int:
    return sum((before + 1) * after for before, after in itertools.pairwise(widths))
