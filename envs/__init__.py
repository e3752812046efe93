"""The systems, their barriers and their Gymnasium environments.

Importing this package registers the Gymnasium ids. Only the names in `__all__` are public.
"""

from ..compiler.kernels.draws import draw_normal, draw_uniform, new_stream
from .adapters.gym_env import make_env, make_vector_env, register_envs
from .adapters.look_ahead import LookAhead
from .compiled_system import CompiledSystem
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

register_envs()
