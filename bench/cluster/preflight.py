"""What a node must have before trials go there. This must import on a node that has only Ray."""

import importlib
import importlib.util
import uuid

_LIBRARIES = (
    *("filelock", "gymnasium", "numba", "numpy", "pandas", "pyarrow", "pydantic", "scipy"),
    *("rich", "threadpoolctl", "torch", "tree", "yaml"),
)


def node_problems(modules: list[str], checkpoints: str, marker: str) -> list[str]:
    if missing := [name for name in _LIBRARIES if importlib.util.find_spec(name) is None]:
        return [f"lacks the Python modules {', '.join(missing)}"]
    from . import user_files

    user_files.use()
    problems = (storage_problem(checkpoints, marker), *map(_import_problem, modules))
    found = [problem for problem in problems if problem]
    # Last, since it takes seconds to load torch and RLlib.
    return found or list(filter(None, [_import_problem(f"{__package__}.training")]))


def _import_problem(module: str) -> str | None:
    try:
        importlib.import_module(module)
    except Exception as error:
        return f"cannot import {module}: {type(error).__name__}: {error}"
    return None


def leave_marker(checkpoints: str) -> str:
    """Write a token that only nodes which share the storage can read."""
    from ..records.checkpoints import open_storage

    files, path = open_storage(checkpoints)
    files.create_dir(path)
    with files.open_output_stream(f"{path}/marker") as file:
        file.write((token := uuid.uuid4().hex).encode())
    return token


def storage_problem(checkpoints: str, marker: str) -> str | None:
    from ..records.checkpoints import open_storage

    unshared = (
        f"does not share the storage {checkpoints}: "
        "give --storage a shared folder or a bucket that all nodes can write to"
    )
    try:
        files, path = open_storage(checkpoints)
        with files.open_input_stream(f"{path}/marker") as file:
            if file.read().decode() != marker:
                return unshared
        files.open_output_stream(probe := f"{path}/probe-{uuid.uuid4().hex}").close()
        files.delete_file(probe)
    except FileNotFoundError:
        return unshared
    except (OSError, ValueError) as error:
        return f"cannot use the storage {checkpoints}: {error}"
    return None
