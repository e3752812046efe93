"""BF Line: the safe point nearest the nominal on the segment to the evasive manoeuvre."""

from typing import Any

from ...compiler.kernels.jit import kernel
from ...envs.system import Array
from ..settings import LineSettings
from .base import KernelOverride
from .search.brackets import Problem, line_search, offsets_for


@kernel
def _towards_evasive(
    states: Array, nominal: Array, evasive: Array, barriers: Array, seconds: Array, *shared: Any
) -> Array:
    return line_search(Problem(states, nominal, barriers, *shared), evasive)


class BFLine(KernelOverride):
    settings_model = LineSettings
    kernel = _towards_evasive

    def _arguments(self) -> tuple[Any, ...]:
        """The fields of a `Problem` that all calls share."""
        resolution = self.settings.scan_points, self.settings.refinements
        return self._model, *self._limits, *resolution, offsets_for(self._model)
