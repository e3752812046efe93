"""What the parameters of all built-in systems share."""

from typing import Any

import pydantic

from ...inputs import Checked


def quantity(default: float, symbol: str, unit: str, description: str, **limits: Any) -> Any:
    """A parameter with the paper's symbol and its unit, for the report's tables."""
    extra: dict[str, Any] = {"symbol": symbol, "unit": unit}
    limits = {"le": 1e6} | limits
    return pydantic.Field(default, description=description, json_schema_extra=extra, **limits)


class Parameters(Checked):
    dt: float = quantity(0.1, "δ", "s", "time step", ge=1e-3, le=10)
    barrier_lambda: float = quantity(0.5, "λ", "", "share of h a step may use up", gt=0, le=1)
    horizon: int = quantity(1000, "", "steps", "episode length limit", ge=1)
