"""What the parameters of all built-in systems share."""

from typing import Any

import numpy as np
import pydantic

from ..inputs import Checked
from ..system import Array


def quantity(default: float, symbol: str, unit: str, description: str, **limits: Any) -> Any:
    """A parameter with the paper's symbol and its unit, for the report's tables."""
    extra: dict[str, Any] = {"symbol": symbol, "unit": unit}
    limits = {"le": 1e6} | limits
    return pydantic.Field(default, description=description, json_schema_extra=extra, **limits)


class Parameters(Checked):
    dt: float = quantity(0.1, "δ", "s", "time step", ge=1e-3, le=10)
    barrier_lambda: float = quantity(0.5, "λ", "", "share of h a step may use up", gt=0, le=1)
    horizon: int = quantity(1000, "", "steps", "episode length limit", ge=1)

    def record(self) -> Array:
        """The parameters and computed fields as a one-row structured array.

        Kernels take that row as `p` and read it by the same attribute names. It is an argument, so
        a change of value does not recompile.
        """
        model = type(self)
        names = [*model.model_fields, *model.model_computed_fields]
        values = tuple(getattr(self, name) for name in names)
        return np.array([values], np.dtype([(name, np.float64) for name in names], align=True))
