"""The overrides, and the algorithms on RLlib. Only the names in `__all__` are public.

They load on first use, so that `algos.overrides` can be imported without Ray and torch.
"""

import importlib
from typing import Any

from ..common.built_in_learners import LEARNERS

_MODULE_OF = {learner.algorithm: f".learners.{learner.module}" for learner in LEARNERS.values()}
_MODULE_OF |= {
    "TRPOLearner": ".learners.trpo",
    "TorchPPO": ".learners.torch_ppo",
    "TorchPPOLearner": ".learners.torch_ppo",
    "start_ray": ".rllib.embedded",
    "with_override": ".rllib.any_algorithm",
}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(_MODULE_OF[name], __name__)
    return getattr(module, name)
