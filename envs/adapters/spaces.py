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


class Spaces(NamedTuple):
    """What a policy must have been trained on to fit an environment."""

    inputs: int
    outputs: int
    is_discrete: bool
    text: str


class Observations:
    """A box is flattened, and anything else goes through `gymnasium.spaces.flatten`."""

    def __init__(self, name: str, space: spaces.Space[Any]) -> None:
        if not _has_fixed_size(space):
            raise InputError(f"{name} needs observations of a fixed size; it has {space}")
        self.space = space
        self.size = spaces.flatdim(space)
        self.is_box = isinstance(space, spaces.Box)
        self.shape = space.shape if isinstance(space, spaces.Box) else (self.size,)

    def flat(self, observations: Sequence[Any]) -> Array:
        """Rows, from a sequence of single observations. A ValueError if they do not fit."""
        try:
            rows = observations if self.is_box else [_flat(self.space, one) for one in observations]
            return np.reshape(rows, (len(observations), self.size))
        except (ValueError, TypeError, LookupError) as error:
            raise ValueError(f"not an observation of {self.space}") from error

    def rows(self, given: Any) -> tuple[Array, bool]:
        """Flat rows from one observation or from a batch, and whether it was only one."""
        if not self.is_box and not isinstance(given, list) and not _is_batch(self.space, given):
            with contextlib.suppress(ValueError):
                return self.flat([given]).astype(np.float64), True
        with contextlib.suppress(ValueError, TypeError):
            values = np.asarray(given)
            if self.is_box or values.dtype.kind == "f":
                for shape in (self.shape, (self.size,)):
                    if shape in (values.shape, values.shape[1:]):
                        rows = values.astype(np.float64).reshape(-1, self.size)
                        return rows, values.shape == shape
        if self.is_box:
            raise ValueError(
                f"an observation has the shape {self.shape}, and this is {np.shape(given)}"
            )
        with contextlib.suppress(ValueError, TypeError, LookupError):
            each = given if isinstance(given, list) else iterate(batch_space(self.space), given)
            return self.flat(list(each)).astype(np.float64), False
        raise ValueError(f"this is no observation of {self.space}, nor a batch of them")


def _is_batch(space: spaces.Space[Any], value: Any) -> bool:
    """Whether each part has one more axis than its space. A batch of one has the size of one."""
    try:
        if isinstance(space, spaces.Dict):
            return all(_is_batch(part, value[key]) for key, part in space.spaces.items())
        if isinstance(space, spaces.Tuple):
            return all(_is_batch(*pair) for pair in zip(space.spaces, value, strict=True))
        return np.ndim(value) > 0 and np.shape(value)[1:] == space.shape
    except (ValueError, TypeError, LookupError):
        return False


def _has_fixed_size(space: Any) -> bool:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces
        return all(map(_has_fixed_size, parts))
    return isinstance(
        space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
    )


def _flat(space: spaces.Space[Any], value: Any) -> Array:
    """Flattens one value. Gymnasium's function would take −1 for a choice, and a batch for one."""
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
    """Each axis has a range, onto which [−1, 1] is mapped. Whole numbers are then rounded."""

    def __init__(self, name: str, space: Any) -> None:
        self.space = space
        self.choices: Array = np.empty(0, np.int64)
        """For discrete actions, how many values each axis has."""
        low: Any
        high: Any
        if isinstance(space, spaces.Box):
            low, high = space.low, space.high
        elif isinstance(space, spaces.Discrete):
            low = int(space.start)
            high = int(space.start) + int(space.n) - 1
        elif isinstance(space, spaces.MultiDiscrete):
            low, high = space.start, space.start + space.nvec - 1
        elif isinstance(space, spaces.MultiBinary):
            low = np.zeros(space.shape)
            high = np.ones(space.shape)
        else:
            kinds = "Box, Discrete, MultiDiscrete or MultiBinary"
            raise InputError(f"{name} needs actions that are a {kinds}; it has {space}")
        self.low, self.high = (np.array(bound, np.float64).ravel() for bound in (low, high))
        self.shape = space.shape or ()
        self.dtype = np.dtype(space.dtype)
        self.are_whole = self.dtype.kind != "f"
        largest = (
            _LARGEST_BOUND
            if self.are_whole
            else min(_LARGEST_BOUND, float(np.finfo(self.dtype.name).max))
        )
        is_bounded = not isinstance(space, spaces.Box) or space.is_bounded()
        if not (is_bounded and np.abs([self.low, self.high]).max() < largest):
            raise InputError(
                f"{name} needs bounded actions, since a policy's [−1, 1] is stretched over them; "
                f"it has {space}. Give the limits that the actions really have"
            )
        if not isinstance(space, spaces.Box):
            self.choices = (self.high - self.low + 1).astype(np.int64)

    def in_task_units(self, actions: Array) -> Array:
        values = to_controls(np.ascontiguousarray(actions, np.float64), self.low, self.high)
        values = np.rint(values) if self.are_whole else values
        return values.astype(self.dtype).reshape(-1, *self.shape)


def describe(observations: Observations, actions: Actions) -> Spaces:
    is_discrete = len(actions.choices) > 0
    outputs = int(actions.choices.sum()) if is_discrete else len(actions.low)
    seen = observations.shape if observations.is_box else _structure(observations.space)
    return Spaces(
        observations.size, outputs, is_discrete, f"observations {seen} and actions {actions.space}"
    )


def _structure(space: spaces.Space[Any]) -> Any:
    """A space's shapes, without the bounds of boxes, which the networks never see."""
    if isinstance(space, spaces.Dict):
        return {key: _structure(part) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(map(_structure, space.spaces))
    return space.shape if isinstance(space, spaces.Box) else space
