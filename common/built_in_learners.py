"""The one table of our learners. A row is all that it takes to enter a new one.

The registry, the names in `barrierbench.algos` and the reports are made from it. It holds only
text, so that none of them has to import Ray or torch.
"""

from typing import NamedTuple


class Learner(NamedTuple):
    title: str
    """Its name in tables and figures."""
    module: str
    """Its file in algos/learners."""
    algorithm: str
    """Its RLlib algorithm in that file, which `barrierbench.algos` exports."""
    settings: str
    """Its class in algos/settings.py."""


LEARNERS = {
    "trpo": Learner("TRPO", "trpo", "TRPO", "Settings"),
    "lag": Learner("LAG", "lag", "Lag", "LagSettings"),
    "fac": Learner("FAC", "fac", "FAC", "FACSettings"),
    "cpo": Learner("CPO", "cpo", "CPO", "CPOSettings"),
    "usl": Learner("USL", "usl", "USL", "USLSettings"),
    "ppo": Learner("PPO", "ppo", "PPO", "PPOSettings"),
    "ppo-lag": Learner("PPO-Lag", "lag", "PPOLag", "PPOLagSettings"),
    "ppo-pid": Learner("PPO-PID", "lag", "PPOPID", "PPOPIDSettings"),
    "focops": Learner("FOCOPS", "focops", "FOCOPS", "FOCOPSSettings"),
    "cup": Learner("CUP", "cup", "CUP", "CUPSettings"),
    "p3o": Learner("P3O", "p3o", "P3O", "P3OSettings"),
    "ppo-saute": Learner("PPO-Saute", "saute", "PPOSaute", "SauteSettings"),
    "sac": Learner("SAC", "sac", "SAC", "SACSettings"),
    "sac-lag": Learner("SAC-Lag", "sac", "SACLag", "SACLagSettings"),
}
"""By the name that experiment files use."""
