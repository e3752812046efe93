"""The command line, the Ray Tune sweep, the records and the exports.

Only `load_policy`, and the `Policy` that it returns, are public.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .policy import Policy

__all__ = ["Policy", "load_policy"]


def load_policy(
    folder: str | Path,
    env: str,
    algorithm: str,
    seed: int = 0,
    *,
    storage: str | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> "Policy":
    """Loads a trained policy with its override. It starts no Ray.

    Args:
        folder: The output folder of `barrierbench run`.
        env: The environment's label in that folder.
        algorithm: The algorithm's label in that folder.
        seed: The trial's seed.
        storage: If the checkpoints are in a bucket, its address with the keys, which the folder
            does not keep.
        parameters: Values in place of those that the environment had in training, as `make_env`
            takes them. The override guards the system with these, so give here whatever you
            change in the environment. It may also hold the override's `robust` and
            `require_guarantee`.

    Returns:
        The policy of the trial's last checkpoint.

    Examples:
        >>> policy = load_policy("runs/quick", "car", "bf-line")
    """
    # Imported late, so that `barrierbench --help` need not wait for torch.
    from .policy import Policy, load_trained

    return Policy(load_trained(Path(folder), env, algorithm, seed, storage, parameters))


def __getattr__(name: str) -> Any:
    if name != "Policy":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .policy import Policy

    return Policy
