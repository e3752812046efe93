"""What a node must have before trials go there. This must import on a node that has only Ray."""

import contextlib
import importlib
import importlib.metadata
import importlib.util
import os
import uuid
from typing import Any

_LIBRARIES = (
    *("filelock", "gymnasium", "numba", "numpy", "pandas", "pyarrow", "pydantic", "scipy"),
    *("psutil", "rich", "threadpoolctl", "torch", "tree", "yaml"),
)
_DECIDE_RESULTS = ("gymnasium", "mujoco", "numba", "numpy", "scipy", "torch")


class StorageOutage(OSError):
    """The storage cannot be reached or written just now, which may pass."""


class Outage(str):
    """A node's problem that is a `StorageOutage`, as text."""


def versions(is_simulated: bool) -> dict[str, str]:
    """Returns the minor releases, such as "2.3", of the libraries that decide a trial's results.

    Args:
        is_simulated: Whether the trials use MuJoCo, which otherwise does not count.
    """
    found = {}
    for name in _DECIDE_RESULTS:
        if name == "mujoco" and not is_simulated:
            continue
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            numbers = importlib.metadata.version(name).split(".")
            found[name] = ".".join(numbers[:2])
    return found


def node_problems(
    modules: list[str],
    tasks: list[tuple[str, dict[str, Any]]],
    wanted: dict[str, str],
    checkpoints: str,
    marker: str,
    keys: dict[str, str],
    need: tuple[int, str] = (0, ""),
) -> list[str]:
    """Returns why this node cannot run the trials. The list is empty if it can.

    Args:
        modules: The user's modules, which must import.
        tasks: The Gymnasium environments to make, each with its parameters.
        wanted: The driver's `versions`.
        checkpoints: The storage's path or URI.
        marker: The name that `leave_marker` gave in the driver.
        keys: The environment variables that open the storage.
        need: The fields of the largest trial's `Need` of memory.
    """
    missing = [name for name in _LIBRARIES if importlib.util.find_spec(name) is None]
    if missing:
        return [f"lacks the Python modules {', '.join(missing)}"]
    mismatches = [
        f"has {name} {version}, and the driver {wanted[name]}"
        for name, version in versions("mujoco" in wanted).items()
        if name in wanted and version != wanted[name]
    ]
    if mismatches:
        return mismatches

    # Only now is it known that the rest of our code can be imported.
    from ...experiments.memory import Need
    from . import user_files
    from .capacity import memory_here

    too_small = Need(*need).problem_with(memory_here())
    if too_small:
        return [too_small]
    user_files.use()
    os.environ.update(keys)
    problems = [_storage_problem(checkpoints, marker)]
    problems += [_import_problem(module) for module in modules]
    if not any(problems):
        # This comes last, since it takes seconds to load torch and RLlib.
        problems = [_import_problem("barrierbench.bench.run.training")]
        problems += [_task_problem(name, parameters) for name, parameters in tasks]
    return [problem for problem in dict.fromkeys(problems) if problem]


def _task_problem(name: str, parameters: dict[str, Any]) -> str | None:
    try:
        from ...envs.adapters.batches import make_batch

        make_batch(name, 1, parameters).close()
    except Exception as error:
        return f"cannot run {name}: {error}"
    return None


def _import_problem(module: str) -> str | None:
    try:
        importlib.import_module(module)
    except Exception as error:
        return f"cannot import {module}: {type(error).__name__}: {error}"
    return None


def leave_marker(checkpoints: str) -> str:
    """Writes a new file that only nodes which share the storage can see. Returns its name."""
    from ..records.archives import open_storage

    files, path = open_storage(checkpoints)
    files.create_dir(path)
    marker = f"marker-{uuid.uuid4().hex}"
    files.open_output_stream(f"{path}/{marker}").close()
    return marker


def remove_marker(checkpoints: str, marker: str) -> None:
    """Deletes the file that `leave_marker` wrote, if the storage still answers."""
    from ..records.archives import open_storage

    with contextlib.suppress(OSError):
        files, path = open_storage(checkpoints)
        files.delete_file(f"{path}/{marker}")


def require_storage(checkpoints: str, marker: str) -> None:
    """Checks that this node can read and write the driver's storage.

    Args:
        checkpoints: The storage's path or URI.
        marker: The name that `leave_marker` gave in the driver.

    Raises:
        FileNotFoundError: That name stands for another place here.
        StorageOutage: The storage does not answer, or refuses.
    """
    from ..records.archives import open_storage

    try:
        files, path = open_storage(checkpoints)
        files.open_input_stream(f"{path}/{marker}").close()
        probe = f"{path}/probe-{uuid.uuid4().hex}"
        files.open_output_stream(probe).close()
        files.delete_file(probe)
    except FileNotFoundError:
        raise FileNotFoundError(
            f"does not share the storage {checkpoints}: "
            "give --storage a shared folder or a bucket that all nodes can write to"
        ) from None
    except (OSError, ValueError) as error:
        raise StorageOutage(f"cannot use the storage {checkpoints}: {error}") from error


def _storage_problem(checkpoints: str, marker: str) -> str | None:
    try:
        require_storage(checkpoints, marker)
    except StorageOutage as error:
        return Outage(error)
    except FileNotFoundError as error:
        return str(error)
    return None
