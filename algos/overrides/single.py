"""BF Single: the evasive manoeuvre itself."""

from ...compiler.kernels.jit import kernel
from ...envs.system import Array
from .built_in import KernelOverride
from .question import Question


@kernel
def _evade(question: Question, arguments: tuple[()]) -> Array:
    return question.evasive


class BFSingle(KernelOverride):
    kernel = _evade
