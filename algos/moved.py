"""The module names by which RLlib's own checkpoints of format 1 refer to our classes."""

import importlib
import importlib.abc
import importlib.util
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    f"{__package__}.{old}": f"{__package__}.{new}"
    for old, new in {
        **{name: f"rllib.{name}" for name in ("algorithm", "connectors", "module", "runner")},
        "learner": "learners.base",
        "trpo": "learners.trpo",
    }.items()
}


class _Aliases(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        return importlib.util.spec_from_loader(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Aliases())
