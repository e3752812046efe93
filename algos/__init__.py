"""The overrides, and the algorithms on RLlib. Only the names in `__all__` are public.

They load on first use, so that `algos.overrides` can be imported without Ray and torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .learners.trpo import TRPO, TRPOLearner
    from .rllib.any_algorithm import with_override

__all__ = ["TRPO", "TRPOLearner", "with_override"]
_MODULES = {
    "TRPO": ".learners.trpo",
    "TRPOLearner": ".learners.trpo",
    "with_override": ".rllib.any_algorithm",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)
