"""The command line, the Ray Tune sweep, MLflow tracking and the benchmarks.

Only `load_policy` is public.
"""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .policy import Policy

__all__ = ["load_policy"]


def load_policy(
    folder: str | Path, env: str, algorithm: str, seed: int = 0, *, storage: str | None = None
) -> "Policy":
    """A trained policy with its override, from the output folder of `run`. Starts no Ray.

    `storage` adds the keys of a bucket, which the folder does not keep.
    """
    # Imported late, so that `barrierbench --help` need not wait for torch.
    from .policy import Policy, load_trained

    return Policy(load_trained(Path(folder), env, algorithm, seed, storage))
