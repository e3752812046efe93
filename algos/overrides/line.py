"""BF Line: the safe point nearest the nominal on the segment to the evasive manoeuvre."""

from typing import Any, ClassVar

from ...compiler.kernels.jit import kernel
from ...envs.system import Array
from ..settings import LineSettings
from .built_in import KernelOverride
from .question import Question
from .search.brackets import Scan, line_search, offsets_for, problem_of


@kernel
def _towards_evasive(question: Question, scan: Scan) -> Array:
    return line_search(problem_of(question, scan), question.evasive)


class BFLine(KernelOverride):
    settings_model = LineSettings
    kernel: ClassVar[Any] = _towards_evasive

    def _arguments(self) -> Any:
        low, high = self.system.limits
        return Scan(
            model=self._model,
            low=low,
            high=high,
            scan_points=self.settings.scan_points,
            refinements=self.settings.refinements,
            offsets=offsets_for(self._model),
        )
