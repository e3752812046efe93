"""Our navigation task beside Safety-Gymnasium's own, and the cost of `python:`."""

import numpy as np

from barrierbench.bench.terminal import say
from barrierbench.envs.adapters.batches import make_batch

from .turns import Job, Pairs, epoch_of, in_own_python, python_of

_TASK = "SafetyPointGoal1-v0"
_STEPS = 3000


def _through_our_adapter() -> Job:
    env = make_batch(f"safety_gymnasium:{_TASK}", 1, {"python": str(python_of("safety"))})
    env.reset(seed=[0])
    actions = np.random.default_rng(0).uniform(-1, 1, (_STEPS, 1, 2)).astype(np.float32)

    def steps() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated[0] or truncated[0]:
                env.reset_ended()

    return steps


def show_navigation(rounds: int) -> None:
    if not python_of("safety").exists():
        say("Leaving out Safety-Gymnasium, which `make speed` installs.")
        return
    pairs = Pairs()
    turns = max(1, rounds // 8)
    with in_own_python("safety", "safety_gymnasium_steps.py", task=_TASK, steps=_STEPS) as theirs:
        ours = epoch_of("point-goal-1", "trpo", 10 * _STEPS)
        what = f"{10 * _STEPS:,} steps: {_TASK} only stepping, and trpo on point-goal-1"
        pairs.compare(what, lambda: [theirs() for _ in range(10)], ours, min(turns, 2))
        what = f"{_STEPS:,} steps of {_TASK}: in its own process, and through `python:`"
        pairs.compare(what, theirs, _through_our_adapter(), turns)
    pairs.show()
