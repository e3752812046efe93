"""Our other learners beside Stable-Baselines3's, and beside `ppo-lag`."""

from barrierbench.algos.settings import PPOSettings, SACSettings
from barrierbench.bench.terminal import say

from .turns import EVERY_PASS, Pairs, epoch_of, has_rivals

_ENV = "car"


def show_learners(rounds: int, steps: int) -> None:
    pairs = Pairs()
    limited = EVERY_PASS | {"cost_limit": 1}
    ppo_lag = epoch_of(_ENV, "ppo-lag", steps, **limited)
    for method in ("focops", "cup", "p3o", "ppo-saute"):
        other = epoch_of(_ENV, method, steps, **limited)
        pairs.compare(f"{method}, and ppo-lag", other, ppo_lag, max(1, rounds // 4))
    if has_rivals():
        # The libraries that run torch's autograd are slow, and a fifth of an epoch shows that.
        _compare_with_rivals(pairs, steps // 5, max(1, rounds // 8))
    else:
        say("Leaving out Stable-Baselines3, which is in the `speed` extra.")
    pairs.show()


def _compare_with_rivals(pairs: Pairs, steps: int, turns: int) -> None:
    from .rivals import sb3_ppo, sb3_sac

    theirs = sb3_ppo(_ENV, PPOSettings(steps_per_epoch=steps))
    for label, method in (("ppo", "ppo"), ("TorchPPO", "barrierbench.algos:TorchPPO")):
        ours = epoch_of(_ENV, method, steps, **EVERY_PASS)
        pairs.compare(f"{steps:,} steps: Stable-Baselines3's PPO, and {label}", theirs, ours, turns)
    theirs = sb3_sac(_ENV, SACSettings(steps_per_epoch=steps))
    ours = epoch_of(_ENV, "sac", steps)
    pairs.compare(f"{steps:,} steps: Stable-Baselines3's SAC, and sac", theirs, ours, turns)
