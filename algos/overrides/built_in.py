"""What our own overrides share: a search that is a kernel, compiled together with the gate."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

from ...envs.compiled import models
from ...envs.system import Array
from .base import Override, ask_replace
from .question import Question, Search


class KernelOverride(Override):
    """An override whose search is a kernel. Around a NumPy system, it runs as Python."""

    kernel: ClassVar[Callable[[Question, Any], Array]]

    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        search = models.runnable(type(self).kernel, self._model)
        question = Question(states, nominal, evasive, barriers, self.clock.within_constraint)
        return search(question, self._arguments())

    def _arguments(self) -> Any:
        """Returns what the kernel takes after the question."""
        return ()

    @functools.cached_property
    def _search(self) -> Search:
        # A subclass may have its own `replace`, which the gate must then call from Python.
        keeps_replace = getattr(self.replace, "__func__", None) is KernelOverride.replace
        if keeps_replace and models.is_record(self._model):
            return Search(type(self).kernel, self._arguments())
        return Search(ask_replace, self)
