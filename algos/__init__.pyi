# Written by docs/site/algos_stub.py.
# ruff: noqa: E501, I001, RUF022
# fmt: off
"""The overrides, and the algorithms on RLlib. Only the names in `__all__` are public.

They load on first use, so that `algos.overrides` can be imported without Ray and torch.
"""
from .learners.cpo import CPO as CPO
from .learners.cup import CUP as CUP
from .learners.fac import FAC as FAC
from .learners.focops import FOCOPS as FOCOPS
from .learners.lag import Lag as Lag
from .learners.p3o import P3O as P3O
from .learners.ppo import PPO as PPO
from .learners.lag import PPOLag as PPOLag
from .learners.lag import PPOPID as PPOPID
from .learners.saute import PPOSaute as PPOSaute
from .learners.sac import SAC as SAC
from .learners.sac import SACLag as SACLag
from .learners.trpo import TRPO as TRPO
from .learners.trpo import TRPOLearner as TRPOLearner
from .learners.torch_ppo import TorchPPO as TorchPPO
from .learners.torch_ppo import TorchPPOLearner as TorchPPOLearner
from .learners.usl import USL as USL
from .rllib.embedded import start_ray as start_ray
from .rllib.any_algorithm import with_override as with_override
__all__ = ['CPO', 'CUP', 'FAC', 'FOCOPS', 'Lag', 'P3O', 'PPO', 'PPOLag', 'PPOPID', 'PPOSaute', 'SAC', 'SACLag', 'TRPO', 'TRPOLearner', 'TorchPPO', 'TorchPPOLearner', 'USL', 'start_ray', 'with_override']
