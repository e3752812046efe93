"""Processes that fill the kernel cache while Ray starts. Nothing depends on how far they get."""

import contextlib
import gc
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ...experiments.trials import Trial


def compiling_networks() -> contextlib.AbstractContextManager[None]:
    """Compiles the networks' kernels. Every learner needs them, so this can start at once."""
    return _in_background(None)


def compiling_override(trials: "list[Trial]") -> contextlib.AbstractContextManager[None]:
    """Compiles the first built-in override, if the experiment's check found the cache cold."""
    from ...algos.overrides.registry import OVERRIDES
    from ...algos.registry import find_method
    from ...compiler.kernels.cache import KernelFiles
    from ...envs.adapters.batches import names_system

    if not KernelFiles.has_missed:
        return contextlib.nullcontext()
    for trial in trials:
        cell = trial.cell
        override = find_method(cell.method).override
        if override in OVERRIDES and names_system(cell.system):
            return _in_background([sys.path, cell.system, cell.parameters, override])
    return contextlib.nullcontext()


@contextlib.contextmanager
def _in_background(task: Any) -> Iterator[None]:
    """Runs this module as a program until the block ends.

    Args:
        task: None for the networks. For an override, the module search path followed by the
            arguments of `compile_override`.
    """
    quiet = subprocess.DEVNULL
    command = [sys.executable, "-Pm", __name__]
    # Not as an argument, since a parameter may hold a secret.
    with tempfile.TemporaryFile("w+") as file:
        json.dump(task, file)
        file.seek(0)
        helper = subprocess.Popen(command, stdin=file, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        helper.kill()
        helper.wait()


def compile_networks() -> None:
    """Calls the networks' kernels, in the order in which an epoch needs them."""
    import numpy as np

    from ...algos.networks import mlp, regression
    from ...algos.networks.adam import new_moments
    from ...algos.rllib.rollout import discounted_sums, episode_totals

    # Only the types of the arguments matter, so the network is the smallest that there is.
    sizes = np.ones(3, np.int64)
    weights = np.zeros(4, np.float32)
    row = np.ones((1, 1), np.float32)
    point = weights, sizes, row, row[None].copy()
    mlp.forward(*point, False)
    episode_totals(np.ones((1, 1)), np.ones((1, 1), bool), np.ones(1))
    discounted_sums(np.ones(1), -np.ones(1, np.int64), 1.0)
    regression.fit(weights, sizes, 1.0, False, row, row, np.arange(1), 1, new_moments(4), 0.0)
    mlp.room_for_activations(sizes, 1)
    mlp.vjp(*point, row, False)
    mlp.jvp(*point, weights)


def compile_override(name: str, parameters: dict[str, Any], override: str) -> None:
    """Calls an override's kernels, and those of its system's step."""
    import numpy as np

    from ...algos.overrides import make_override
    from ...envs.adapters.batches import make_batch

    env: Any = make_batch(name, 1, parameters)
    env.reset(seed=0)
    actions = np.zeros(env.action_space.shape)
    env.step(actions)
    make_override(override, env.system).on_actions(env.states(), actions)
    env.system.to_controls(actions)


if __name__ == "__main__":
    gc.disable()
    given = json.load(sys.stdin)
    if given:
        search_path, *arguments = given
        sys.path[:] = search_path
        compile_override(*arguments)
    else:
        compile_networks()
    os._exit(0)  # Tidying up would take a core from the workers.
