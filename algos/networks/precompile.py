"""Every learner needs the networks' kernels, so a process compiles them while Ray starts."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def compiling_networks() -> Iterator[None]:
    """It only fills the kernel cache, so it may fail, or be stopped at any point."""
    quiet = subprocess.DEVNULL
    with subprocess.Popen([sys.executable, "-Pm", __name__], stdout=quiet, stderr=quiet) as helper:
        try:
            yield
        finally:
            helper.kill()


def compile_networks() -> None:
    """In the order in which an epoch needs them."""
    import numpy as np

    from . import mlp, regression
    from .adam import new_moments

    sizes, weights, row = np.ones(3, np.int64), np.zeros(4, np.float32), np.ones((1, 1), np.float32)
    point = weights, sizes, row, row[None].copy()
    mlp.predict(weights, sizes, row)
    regression.fit(weights, sizes, 1.0, False, row, row, np.arange(1), 1, new_moments(4), 0.0)
    mlp.forward(*point)
    mlp.pull_back(*point, row)
    mlp.push_forward(*point, weights)


if __name__ == "__main__":
    compile_networks()
