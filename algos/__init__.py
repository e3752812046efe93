"""The overrides, and the algorithms on RLlib. Only the names in `__all__` are public.

They load on first use, so that `algos.overrides` can be imported without Ray and torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .learners.cpo import CPO
    from .learners.cup import CUP
    from .learners.fac import FAC
    from .learners.focops import FOCOPS
    from .learners.lag import PPOPID, Lag, PPOLag
    from .learners.p3o import P3O
    from .learners.ppo import PPO
    from .learners.sac import SAC, SACLag
    from .learners.saute import PPOSaute
    from .learners.torch_ppo import TorchPPO, TorchPPOLearner
    from .learners.trpo import TRPO, TRPOLearner
    from .learners.usl import USL
    from .rllib.any_algorithm import with_override
    from .rllib.embedded import start_ray

__all__ = [
    "CPO",
    "CUP",
    "FAC",
    "FOCOPS",
    "P3O",
    "PPO",
    "PPOPID",
    "SAC",
    "TRPO",
    "USL",
    "Lag",
    "PPOLag",
    "PPOSaute",
    "SACLag",
    "TRPOLearner",
    "TorchPPO",
    "TorchPPOLearner",
    "start_ray",
    "with_override",
]
_MODULES = {
    **dict.fromkeys(("TRPO", "TRPOLearner"), ".learners.trpo"),
    **dict.fromkeys(("Lag", "PPOLag", "PPOPID"), ".learners.lag"),
    **{
        name: f".learners.{name.lower()}"
        for name in ("CPO", "CUP", "FAC", "FOCOPS", "P3O", "PPO", "USL")
    },
    **dict.fromkeys(("SAC", "SACLag"), ".learners.sac"),
    **dict.fromkeys(("TorchPPO", "TorchPPOLearner"), ".learners.torch_ppo"),
    "PPOSaute": ".learners.saute",
    "start_ray": ".rllib.embedded",
    "with_override": ".rllib.any_algorithm",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)
