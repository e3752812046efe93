"""Microseconds for one call of an override."""

import time

import numpy as np

from barrierbench.algos.overrides import make_override
from barrierbench.algos.overrides.registry import OVERRIDES
from barrierbench.bench.terminal import show_table
from barrierbench.envs.registry import make_system
from barrierbench.envs.system import Array, System

from .epochs import ENVS

_BATCH = 30
_CALLS = 3000
_SECONDS = 2.0
"""A slow override gets fewer calls, and no more time than this."""
_SAMPLES = 100_000


def show_latency() -> None:
    pairs = [(env, name) for env in ENVS for name in OVERRIDES]
    pairs += [(env, "bf-line") for env in ("boat_compiled:Boat", "boat:Boat")]
    header = ("env", "override", "one: median", "99th", f"{_BATCH} states: median", "99th")
    rows = ([*pair, *_time_calls(*pair)] for pair in pairs)
    show_table("Microseconds per call, where every nominal control is unsafe", header, rows)


def unsafe_calls(system: System) -> tuple[Array, Array]:
    """Returns safe states, and nominal controls that are unsafe there."""
    rng = np.random.default_rng(0)
    states = system.sample(rng, _SAMPLES)
    nominal = system.to_controls(rng.uniform(-1, 1, (len(states), len(system.control_low))))
    overridden = (system.barrier(states) >= 0) & (system.constraint(states, nominal) < 0)
    return states[overridden], nominal[overridden]


def _time_calls(env: str, name: str) -> list[str]:
    """Returns the median and the 99th percentile, for one state and then for a batch."""
    system = make_system(env)
    rng = np.random.default_rng(0)
    states, nominal = unsafe_calls(system)
    override = make_override(name, system)
    found = []
    # The first call compiles.
    override(states[:1], nominal[:1])
    for size in (1, _BATCH):
        times = []
        deadline = time.perf_counter() + _SECONDS
        for start in rng.integers(len(states) - size, size=_CALLS):
            arguments = states[start : start + size], nominal[start : start + size]
            started = time.perf_counter()
            override(*arguments)
            times.append(time.perf_counter() - started)
            if started > deadline:
                break
        found += [f"{1e6 * value:.0f}" for value in np.percentile(times, (50, 99))]
    return found
