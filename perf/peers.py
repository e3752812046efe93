"""Our PPO beside the fastest other libraries, and beside what the core can do."""

import contextlib
import os
from typing import Any

import numpy as np

from barrierbench.algos.settings import PPOSettings
from barrierbench.bench.terminal import say, show_table

from .peak import peak_gflops
from .turns import EVERY_PASS, Job, Pairs, epoch_of, in_own_python, python_of

_PENDULUM = f"{__package__}.tasks:Pendulum"
_SEEDS = 5
_STEPS = 30_720
_MINIBATCHES = 64, 1920
_WIDTHS = 16, 32, 48, 64, 80, 100, 128, 200, 256
_PEERS: list[tuple[str, str, dict[str, Any]]] = [
    ("rejax", "rejax", {}),
    ("RLtools with its exact tanh", "rltools", {"activation": "TANH"}),
    ("RLtools with its fast tanh", "rltools", {"activation": "FAST_TANH"}),
]
"""Each one's name in the table, its library, and its own settings."""


def _peer(library: str, **settings: Any) -> contextlib.AbstractContextManager[Job]:
    """Starts a peer, whose turn is an epoch of all its seeds on one core."""
    ours = PPOSettings(steps_per_epoch=_STEPS)
    settings |= {"seeds": _SEEDS, "envs": ours.environments, "steps": _STEPS, "passes": ours.passes}
    settings["core"] = min(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return in_own_python(library, f"{library}_ppo.py", **settings)


def _for_each_seed(epoch: Job) -> Job:
    return lambda: [epoch() for _ in range(_SEEDS)]


def show_peers(rounds: int) -> None:
    pairs = Pairs()
    for minibatch in _MINIBATCHES:
        ours = _for_each_seed(epoch_of(_PENDULUM, "ppo", _STEPS, minibatch=minibatch, **EVERY_PASS))
        for name, library, settings in _PEERS:
            if not python_of(library).exists():
                say(f"Leaving out {name}, which `make speed` installs.")
                continue
            with _peer(library, minibatch=minibatch, **settings) as theirs:
                what = f"PPO, {_SEEDS} pendulums, minibatches of {minibatch}: {name}, and ours"
                pairs.compare(what, theirs, ours, max(1, rounds // 4))
    pairs.show()


def show_widths(rounds: int) -> None:
    """Shows the update's seconds, and its share of the core's peak, for each width of network."""
    peak = peak_gflops()
    rows = [[str(width)] for width in _WIDTHS]
    for minibatch in _MINIBATCHES:
        epochs = [
            epoch_of(_PENDULUM, "ppo", _STEPS, hidden_size=width, minibatch=minibatch, **EVERY_PASS)
            for width in _WIDTHS
        ]
        turns = [list(map(_update_seconds, epochs)) for _ in range(1 + max(1, rounds // 8))]
        for row, width, seconds in zip(rows, _WIDTHS, np.median(turns[1:], axis=0), strict=True):
            row += [f"{seconds:.3f}", f"{_update_gigaflops(width) / seconds / peak:.0%}"]
    header = ["width"]
    for minibatch in _MINIBATCHES:
        header += [f"minibatches of {minibatch}", "of the peak"]
    show_table(f"Seconds of PPO's update, on a core with a peak of {peak:.0f} GFLOPS", header, rows)


def _update_seconds(epoch: Any) -> float:
    return epoch()["epoch_metrics"]["time_nominal_update"]


def _update_gigaflops(width: int) -> float:
    """Counts the operations of the matrix products in the passes of the policy and the critic.

    A layer takes one product forwards and two backwards, and the first layer one fewer.
    """
    multiplications = 2 * 3 * width + 3 * width * width + 3 * width
    return 2 * 2 * multiplications * _STEPS * PPOSettings().passes / 1e9
