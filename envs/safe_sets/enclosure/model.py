"""The robust model that is derived from a system's graph. See docs/explanation/robustness.md."""

from typing import Any

import numpy as np

from ....common.inputs import InputError
from ...compiled.dispatch import kernels_of, numbers_of
from ...compiled.robust import CompiledRobustModel
from ...compiled_system import CompiledSystem
from ...system import Array, System
from ...uncertainty import Uncertainty
from .closed_loop import ClosedLoop
from .kernels import TERMINAL, field, kernels_for
from .terminal import Terminal


class NoEnclosure(Exception):
    """The system is written in a way that has none."""


class EnclosedModel(CompiledRobustModel):
    """A robust model from enclosures. fitting.py chooses its terminal set and its horizon.

    Both are numbers in its record, so changing them compiles nothing.
    """

    system: CompiledSystem

    def __init__(self, system: CompiledSystem, bounds: Uncertainty, rest: Array) -> None:
        try:
            if type(system).disturbance_scale is not System.disturbance_scale:
                raise InputError("its disturbance_scale has no known bound")
            self.loop = ClosedLoop(system, bounds, rest)
            self._rest = rest
            if not system.is_compiled:
                raise InputError("it runs as Python")
        except InputError as error:
            raise NoEnclosure(str(error)) from error
        indices = range(len(self.loop.coordinates))
        exact = kernels_of(system.record[0])
        constants: dict[str, Any] = {field(kind, at): 0.0 for kind in TERMINAL for at in indices}
        constants |= {"enclosed_steps": 0, "enclosed_reserve": 0.0}
        constants |= {"enclosed_for_ever": False, "enclosed_has_terminal": False}
        self._kernels = kernels_for(self.loop, exact["barrier"], exact["features"])
        super().__init__(system, bounds, self.loop.constants | constants, self._kernels)

    def __reduce__(self) -> tuple[Any, ...]:
        numbers = numbers_of(self.record)
        return _restored, (numbers, self.system, self.bounds, self._rest)

    @property
    def guaranteed_steps(self) -> int | None:  # type: ignore[override]
        p = self.record[0]
        return None if p["enclosed_for_ever"] else int(p["enclosed_steps"])

    @property
    def backup_floor(self) -> float:  # type: ignore[override]
        """A guarantee that can run out is claimed only where it has just been renewed."""
        if self.guaranteed_steps is None:
            return -np.inf
        return -float(self.record["enclosed_reserve"][0])

    def set_horizon(self, steps: int | None, reserve: float = 0.0) -> None:
        """Sets the guarantee's steps, or None for good, and the margin that a policy must leave."""
        self.record["enclosed_steps"] = self.system.rollout_steps if steps is None else steps
        self.record["enclosed_for_ever"] = steps is None
        self.record["enclosed_reserve"] = reserve

    def set_terminal(self, terminal: Terminal) -> None:
        self.record["enclosed_has_terminal"] = True
        for kind, values in zip(TERMINAL, np.concatenate(terminal)):
            for at, value in enumerate(values):
                self.record[field(kind, at)] = value

    def hulls(self, box: Array, steps: int) -> Array:
        """Returns the boxes around all trajectories from this one: (steps + 1, 2, coordinates)."""
        return self._kernels["hulls"](self.record, *np.array(box, np.float64), steps)

    def terminal_margins(self, points: Array, terminal: Terminal) -> Array:
        """Sets the terminal set, and returns the lowest margin in it from each of the points."""
        self.set_terminal(terminal)
        return self._kernels["terminal_margins"](self.record, np.ascontiguousarray(points))


def _restored(numbers: dict[str, Any], *arguments: Any) -> EnclosedModel:
    model = EnclosedModel(*arguments)
    for name, value in numbers.items():
        model.record[name] = value
    return model
