"""BF Single: the evasive manoeuvre itself."""

from ...compiler.kernels.jit import kernel
from ...envs.system import Array
from .base import KernelOverride


@kernel
def _evade(states: Array, nominal: Array, evasive: Array, barriers: Array, seconds: Array) -> Array:
    return evasive


class BFSingle(KernelOverride):
    kernel = _evade
