"""The memory of a trial's process."""

import sys
import tempfile

import psutil
import ray

from barrierbench.bench.run.training import Training
from barrierbench.bench.terminal import show_table
from barrierbench.experiments.trials import Trial

from .turns import trial_of


def _memory(trial: Trial) -> list[float]:
    """Returns the megabytes after a tenth of the epochs, at the end, and at the peak."""
    with tempfile.TemporaryDirectory() as scratch:
        training = Training(trial, scratch)
        resident = []
        while not training.finished:
            training.advance(0)
            resident.append(psutil.Process().memory_info().rss)
    early = resident[len(resident) // 10 - 1]
    peak = max(_peak_bytes(), *resident)
    return [size / 1e6 for size in (early, resident[-1], peak)]


def _peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def show_memory(steps: int, epochs: int) -> None:
    # In a new worker, as a trial would be. BF Lag holds the most.
    sizes = ray.get(ray.remote(_memory).remote(trial_of("car", "bf-lag", steps, epochs=epochs)))
    header = f"epoch {epochs // 10}", f"epoch {epochs}", "peak"
    title = "Resident megabytes of a trial's process, bf-lag on the car"
    show_table(title, header, [[f"{size:.0f}" for size in sizes]])
