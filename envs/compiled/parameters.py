"""A compiled system's parameters, as a model that checks their types and ranges."""

import inspect
from collections.abc import Collection
from typing import Any

import pydantic

from ...common.inputs import Checked, InputError

SIZES = "state_size", "world_size", "rollout_steps", "guaranteed_steps"
"""These numbers shape the kernels. They are no parameters, also where a class annotates them."""
# Under `from __future__ import annotations`, an annotation is the name of its type.
_KINDS = {float: float, int: int, bool: bool, "float": float, "int": int, "bool": bool}


def quantity(default: float, symbol: str, unit: str, description: str, **limits: Any) -> Any:
    """Declares a parameter, with the paper's symbol and its unit for the report's tables."""
    extra: dict[str, Any] = {"symbol": symbol, "unit": unit}
    limits = {"le": 1e6} | limits
    return pydantic.Field(default, description=description, json_schema_extra=extra, **limits)


class Parameters(Checked):
    dt: float = quantity(0.1, "δ", "s", "time step", ge=1e-3, le=10)
    barrier_lambda: float = quantity(0.5, "λ", "", "share of h a step may use up", gt=0, le=1)
    horizon: int = quantity(1000, "", "steps", "episode length limit", ge=1)


def with_annotated_numbers(
    model: type[Parameters], system_class: type, reserved: Collection[str]
) -> type[Parameters]:
    """Returns the model with a new field for each number that the class's own body annotates."""
    fields: dict[str, Any] = {}
    for name, annotation in inspect.get_annotations(system_class).items():
        if annotation not in _KINDS or name in model.model_fields or name in SIZES:
            continue
        if name in reserved:
            raise InputError(f"{system_class.__name__} cannot have a parameter named {name}")
        fields[name] = _KINDS[annotation], vars(system_class).get(name, ...)
    if not fields:
        return model
    return pydantic.create_model(model.__name__, __base__=model, **fields)


def as_numbers(parameters: Parameters) -> dict[str, Any]:
    """Returns the values for a record. One that is declared a float is one, even if given as 2."""
    fields = type(parameters).model_fields
    numbers = parameters.model_dump()
    for name, value in numbers.items():
        if name not in fields or fields[name].annotation is float:
            numbers[name] = float(value)
    return numbers
