"""The overrides, and the algorithms on RLlib. Only the names in `__all__` are public.

They load on first use, so that `algos.overrides` can be imported without Ray and torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .learners.cpo import CPO
    from .learners.fac import FAC
    from .learners.lag import PPOPID, Lag, PPOLag
    from .learners.ppo import PPO
    from .learners.trpo import TRPO, TRPOLearner
    from .learners.usl import USL
    from .rllib.any_algorithm import with_override

__all__ = [
    "CPO",
    "FAC",
    "PPO",
    "PPOPID",
    "TRPO",
    "USL",
    "Lag",
    "PPOLag",
    "TRPOLearner",
    "with_override",
]
_MODULES = {
    **dict.fromkeys(("TRPO", "TRPOLearner"), ".learners.trpo"),
    **dict.fromkeys(("Lag", "PPOLag", "PPOPID"), ".learners.lag"),
    **{name: f".learners.{name.lower()}" for name in ("CPO", "FAC", "PPO", "USL")},
    "with_override": ".rllib.any_algorithm",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)
