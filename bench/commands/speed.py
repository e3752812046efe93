"""`barrierbench speed`: seconds per epoch, override latency and memory, in one run."""

import warnings

from ...algos.rllib.algorithm import silence_rllib
from ...experiments.user_code import find_modules_in
from ..benchmarks.epochs import show_methods, show_pairs
from ..benchmarks.in_c import show_c
from ..benchmarks.latency import show_latency
from ..benchmarks.memory import show_memory
from ..benchmarks.physics import show_physics
from ..benchmarks.startup import show_startup
from ..cluster.connection import connected
from ..cluster.training import use_one_thread
from ..records.provenance import PACKAGE, cpu_name
from ..terminal import say


def benchmark(rounds: int, steps: int, memory_epochs: int) -> None:
    use_one_thread()
    silence_rllib()
    say(f"One thread of {cpu_name()}. Keep the machine idle; this takes about twenty minutes.")
    if has_examples := (PACKAGE / "examples").is_dir():
        find_modules_in(PACKAGE / "examples")
    else:
        say("Leaving out the boats: they are in a checkout's examples.")
    show_startup()
    with connected(cpus=1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        show_methods(rounds, steps)
        show_pairs(rounds, steps, has_examples)
        show_latency(has_examples)
        show_c()
        show_physics()
        show_memory(steps, memory_epochs)
