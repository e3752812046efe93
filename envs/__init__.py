"""The systems, their barriers and their Gymnasium environments.

Importing this package registers the Gymnasium ids. Only the names in `__all__` are public.
"""

from ..compiler.kernels.draws import draw_normal, draw_uniform, new_stream
from .adapters.gym_env import make_env, make_vector_env, register_envs
from .adapters.look_ahead import LookAhead
from .compiled.backup import Completion
from .compiled.system import CompiledSystem
from .registry import make_system
from .safe_sets.robust import RobustModel
from .safe_sets.rollout import maximum, minimum, rollout_barrier
from .system import TOLERANCE, Array, System, Trace

__all__ = [
    "TOLERANCE",
    "Array",
    "CompiledSystem",
    "LookAhead",
    "RobustModel",
    "System",
    "Trace",
    "draw_normal",
    "draw_uniform",
    "make_env",
    "make_system",
    "make_vector_env",
    "maximum",
    "minimum",
    "new_stream",
    "rollout_barrier",
]


def _derive(system: CompiledSystem) -> Completion:
    # Imported late, since few systems need it and SciPy's linear algebra is slow to load.
    from .safe_sets.derived.completing import complete

    return complete(system)


CompiledSystem._derive = _derive
register_envs()
