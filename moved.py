"""Old module names, by which the pickles in stored checkpoints refer to our classes."""

import importlib
import importlib.abc
import importlib.util
import sys
from types import ModuleType
from typing import Any

_ADAPTERS = "approval", "batches", "gym_batch", "gym_env", "plant", "uncertain_env", "vector_env"
_SYSTEMS = "car", "corridor", "double_integrator", "fixed_wing", "velocity"
_MOVED = {
    f"{__package__}.{old}": f"{__package__}.{new}"
    for old, new in {
        # Format 1.
        **{
            f"algos.{n}": f"algos.rllib.{n}"
            for n in ("algorithm", "connectors", "module", "runner")
        },
        "algos.learner": "algos.learners.base",
        "algos.trpo": "algos.learners.trpo",
        # Formats 1 and 2.
        **{f"envs.{name}": f"envs.adapters.{name}" for name in _ADAPTERS},
        **{f"envs.{name}": f"envs.systems.{name}" for name in _SYSTEMS},
        "envs.inputs": "inputs",
        "algos.rllib.clock": "algos.clock",
        "algos.rllib.guarding": "algos.rllib.any_algorithm",
    }.items()
}


def _new_name(name: str) -> str | None:
    package, _, module = name.rpartition(".")
    return _MOVED.get(name) or (f"{_MOVED[package]}.{module}" if package in _MOVED else None)


class _Aliases(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        return importlib.util.spec_from_loader(name, self) if _new_name(name) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(str(_new_name(module.__name__)))


def install() -> None:
    # First, or a moved package's modules would be loaded a second time under their old names.
    sys.meta_path.insert(0, _Aliases())
