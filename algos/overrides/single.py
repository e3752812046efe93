"""BF Single: the evasive manoeuvre itself."""

from ...envs.system import Array
from .base import Override


class BFSingle(Override):
    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        return evasive
