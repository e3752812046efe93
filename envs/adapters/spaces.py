"""A Gymnasium environment's spaces as the networks see them: flat, with actions in [−1, 1]."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate

from ...common.inputs import InputError
from ..system import Array, to_controls

_LARGEST_BOUND = 1e15
"""Beyond this, a bound is somebody's way to say that there is none."""
_MISFITS = ValueError, TypeError, LookupError
"""What NumPy and Gymnasium raise for a value that does not fit a space."""


class Spaces(NamedTuple):
    """What a policy must have been trained on to fit an environment."""

    inputs: int
    outputs: int
    is_discrete: bool
    text: str
    """The spaces in words, for messages."""


class Observations:
    """Flattens observations: a box by reshaping, and others as `gymnasium.spaces.flatten` does."""

    def __init__(self, name: str, space: spaces.Space[Any]) -> None:
        if not _has_fixed_size(space):
            raise InputError(f"{name} needs observations of a fixed size; it has {space}")
        self.space = space
        self.size = spaces.flatdim(space)
        self.is_box = isinstance(space, spaces.Box)
        self.shape = space.shape if isinstance(space, spaces.Box) else (self.size,)

    def flat(self, observations: Sequence[Any]) -> Array:
        """Returns a row for each of the observations. Raises a ValueError if one does not fit."""
        try:
            if not self.is_box:
                observations = [_flat(self.space, observation) for observation in observations]
            return np.reshape(observations, (len(observations), self.size))
        except _MISFITS as error:
            raise ValueError(f"not an observation of {self.space}") from error

    def rows(self, given: Any) -> tuple[Array, bool]:
        """Returns flat float64 rows, and whether `given` was a single observation.

        Args:
            given: One observation, a list of them, or a batch as a vector environment gives it.
                Observations may also be flat already.
        """
        if self.is_box:
            found = self._rows_of_array(given)
            if found is None:
                raise ValueError(
                    f"an observation has the shape {self.shape}, and this is {np.shape(given)}"
                )
            return found

        if not isinstance(given, list) and not _is_batch(self.space, given):
            with contextlib.suppress(ValueError):
                return self.flat([given]).astype(np.float64), True
        found = self._rows_of_array(given)
        if found is not None:
            return found
        try:
            if not isinstance(given, list):
                given = list(iterate(batch_space(self.space), given))
            return self.flat(given).astype(np.float64), False
        except _MISFITS:
            raise ValueError(
                f"this is no observation of {self.space}, nor a batch of them"
            ) from None

    def _rows_of_array(self, given: Any) -> tuple[Array, bool] | None:
        """Returns what `rows` does if an array needs only reshaping, and else None."""
        try:
            values = np.asarray(given)
            # Whole numbers are choices, which have yet to be made one-hot.
            if not self.is_box and values.dtype.kind != "f":
                return None
            for shape in (self.shape, (self.size,)):
                is_single = values.shape == shape
                if is_single or values.shape[1:] == shape:
                    return values.astype(np.float64).reshape(-1, self.size), is_single
        except (ValueError, TypeError):
            return None
        return None


def _is_batch(space: spaces.Space[Any], value: Any) -> bool:
    """Returns whether each part has one more axis than its space.

    The size would not tell, since a batch of one has as many numbers as a single observation.
    """
    try:
        if isinstance(space, spaces.Dict):
            return all(_is_batch(part, value[key]) for key, part in space.spaces.items())
        if isinstance(space, spaces.Tuple):
            return all(_is_batch(*pair) for pair in zip(space.spaces, value, strict=True))
        return np.ndim(value) > 0 and np.shape(value)[1:] == space.shape
    except _MISFITS:
        return False


def _has_fixed_size(space: Any) -> bool:
    if isinstance(space, spaces.Dict):
        return all(map(_has_fixed_size, space.spaces.values()))
    if isinstance(space, spaces.Tuple):
        return all(map(_has_fixed_size, space.spaces))
    return isinstance(
        space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
    )


def _flat(space: spaces.Space[Any], value: Any) -> Array:
    """Flattens one value, and raises if it does not fit the space.

    Gymnasium's own function would accept −1 as a choice, and a batch as a single value.
    """
    if isinstance(space, spaces.Dict):
        return np.concatenate([_flat(part, value[key]) for key, part in space.spaces.items()])
    if isinstance(space, spaces.Tuple):
        return np.concatenate([_flat(*pair) for pair in zip(space.spaces, value, strict=True)])
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
        offsets = np.subtract(value, space.start)
        if offsets.shape != space.shape or np.any((offsets < 0) | (offsets >= counts)):
            raise ValueError(f"{value} is not in {space}")
    return np.asarray(spaces.flatten(space, value)).reshape(spaces.flatdim(space))


class Actions:
    """Maps a policy's actions in [−1, 1] onto each axis's range, and rounds where it must."""

    def __init__(self, name: str, space: Any) -> None:
        self.space = space
        low, high = _bounds(name, space)
        self.low = np.array(low, np.float64).ravel()
        self.high = np.array(high, np.float64).ravel()
        self.shape = space.shape or ()
        self.dtype = np.dtype(space.dtype)
        self.are_whole = self.dtype.kind != "f"
        if not self._is_bounded():
            raise InputError(
                f"{name} needs bounded actions, since a policy's [−1, 1] is stretched over them; "
                f"it has {space}. Give the limits that the actions really have"
            )
        self.choices: Array = np.empty(0, np.int64)
        """For discrete actions, how many values each axis has. It is empty for a box."""
        if not isinstance(space, spaces.Box):
            self.choices = (self.high - self.low + 1).astype(np.int64)

    def in_task_units(self, actions: Array) -> Array:
        """Returns an action of the space for each row of numbers in [−1, 1]."""
        values = to_controls(np.ascontiguousarray(actions, np.float64), self.low, self.high)
        if self.are_whole:
            values = np.rint(values)
        return values.astype(self.dtype).reshape(-1, *self.shape)

    def _is_bounded(self) -> bool:
        if isinstance(self.space, spaces.Box) and not self.space.is_bounded():
            return False
        largest = _LARGEST_BOUND
        if not self.are_whole:
            # The largest float16 is far lower, and means no bound as well.
            largest = min(largest, float(np.finfo(self.dtype.name).max))
        return bool(np.abs([self.low, self.high]).max() < largest)


def _bounds(name: str, space: Any) -> tuple[Any, Any]:
    """Returns the lowest and the highest action on each axis."""
    if isinstance(space, spaces.Box):
        return space.low, space.high
    if isinstance(space, spaces.Discrete):
        return int(space.start), int(space.start) + int(space.n) - 1
    if isinstance(space, spaces.MultiDiscrete):
        return space.start, space.start + space.nvec - 1
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape), np.ones(space.shape)
    kinds = "Box, Discrete, MultiDiscrete or MultiBinary"
    raise InputError(f"{name} needs actions that are a {kinds}; it has {space}")


def describe(observations: Observations, actions: Actions) -> Spaces:
    """Returns the sizes of the policy network for these spaces."""
    is_discrete = len(actions.choices) > 0
    # A discrete policy has a logit for each choice on each axis.
    outputs = int(actions.choices.sum()) if is_discrete else len(actions.low)
    text = f"observations {_structure(observations.space)} and actions {actions.space}"
    return Spaces(observations.size, outputs, is_discrete, text)


def _structure(space: spaces.Space[Any]) -> Any:
    """Returns a space's shapes, without the bounds of boxes, which the networks never see."""
    if isinstance(space, spaces.Dict):
        return {key: _structure(part) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(map(_structure, space.spaces))
    return space.shape if isinstance(space, spaces.Box) else space
