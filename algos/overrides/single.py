"""BF Single: the evasive manoeuvre itself."""

from typing import Any

from ...envs.compiled.jit import kernel
from ...envs.system import Array
from .base import Override
from .shortcut import Shortcut, with_screening


class BFSingle(Override):
    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        return evasive

    def _in_one_call(self) -> Shortcut:
        return Shortcut(_whole, self.system)


@with_screening
@kernel
def _whole(problem: Any, evasive: Array) -> tuple[Array, float]:
    return evasive, 0.0
