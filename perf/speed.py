"""`make speed`: seconds per epoch, override latency and memory, in one run."""

import warnings
from collections.abc import Callable

from barrierbench.algos.rllib.algorithm import silence_rllib
from barrierbench.bench.cluster.connection import connected
from barrierbench.bench.records.provenance import PACKAGE, cpu_name
from barrierbench.bench.run.training import use_one_thread
from barrierbench.bench.terminal import say
from barrierbench.common.inputs import unknown
from barrierbench.experiments.user_code import find_modules_in

from .epochs import show_methods, show_variants
from .in_c import show_c
from .latency import show_latency
from .learners import show_learners
from .memory import show_memory
from .navigation import show_navigation
from .peers import show_peers, show_widths
from .physics import show_physics
from .startup import show_startup


def benchmark(rounds: int, steps: int, memory_epochs: int, only: list[str]) -> None:
    parts: dict[str, Callable[[], None]] = {
        "methods": lambda: show_methods(rounds, steps),
        "variants": lambda: show_variants(rounds, steps),
        "learners": lambda: show_learners(rounds, steps),
        "navigation": lambda: show_navigation(rounds),
        "peers": lambda: show_peers(rounds),
        "widths": lambda: show_widths(rounds),
        "latency": show_latency,
        "c": show_c,
        "physics": show_physics,
        "memory": lambda: show_memory(steps, memory_epochs),
    }
    names = ["startup", *parts]
    misspelt = [name for name in only if name not in names]
    if misspelt:
        raise unknown("part of the benchmark", misspelt[0], names)
    wanted = only or names

    use_one_thread()
    silence_rllib()
    say(f"One thread of {cpu_name()}. Keep the machine idle; all parts take about twenty minutes.")
    find_modules_in(PACKAGE / "examples")
    # This one starts a Ray of its own.
    if "startup" in wanted:
        show_startup()
    with connected(cpus=1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, show in parts.items():
            if name in wanted:
                show()
