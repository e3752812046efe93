"""What earlier releases stored, brought into today's format as it is read.

Each `upgraded_…` function takes one part of an output folder or of a checkpoint, in any format, and
returns it in today's. RLlib restores a checkpoint part by part, so each part has its own. The rest
of this file lets pickles find our classes under the names that they had.
"""

import importlib
import importlib.abc
import importlib.util
import sys
from types import ModuleType
from typing import Any

State = dict[str, Any]


def upgraded_cell(cell: State, version: int) -> State:
    """One environment and algorithm of `study.json`.

    Format 1 never normalised observations. Up to format 4, the learner and the override had one
    name and one mapping of settings.
    """
    if version >= 5:
        return cell
    cell = dict(cell)
    settings = cell.pop("settings")
    if version == 1:
        settings = {"normalise_observations": False} | settings
    learner, _, override = cell.pop("method").partition("+")
    if not override and "gap_states" in settings:
        learner, override = "trpo", learner

    # The override's settings came last, and began with the first of these that the format had.
    keys = list(settings)
    starts = [keys.index(key) for key in ("robust", "gap_states") if override and key in keys]
    of_override = {key: settings[key] for key in keys[min(starts, default=len(keys)) :]}
    of_learner = {key: value for key, value in settings.items() if key not in of_override}
    task = {"name": cell.pop("system"), "values": cell.pop("parameters")}
    return cell | {
        "task": task,
        "learner": {"name": learner, "values": of_learner},
        "override": {"name": override, "values": of_override} if override else None,
        "is_stock": "num_envs" not in settings,
    }


def upgraded_config(state: State) -> State:
    """Format 1 held parsed settings, and its `with_override` switched off `normalize_actions`."""
    if "given" in state:
        return state
    state = dict(state)
    settings = state.pop("settings")
    given = {key: vars(settings)[key] for key in settings.model_fields_set}
    return state | {"given": given, "normalize_actions": True}


def upgraded_algorithm(state: State, steps_per_epoch: int) -> State:
    """Format 1 did not count the steps, and format 2 did not count the epochs."""
    if "training_iteration" not in state:
        return state
    epochs = state["training_iteration"]
    return {"epochs_done": epochs, "env_steps": epochs * steps_per_epoch} | state


def upgraded_episodes(state: State) -> State:
    """The episodes under way. Formats 1 to 3 kept their sums by position, without violations."""
    if "totals" in state:
        return state
    sums = dict(zip(("reward", "cost", "length"), state["carried"], strict=True))
    sums |= {f"cost {name}": cost for name, cost in state.get("carried_costs", {}).items()}
    costs = [cost for name, cost in sums.items() if name.startswith("cost")]
    sums["violations"] = [max(of_episode) > 0 for of_episode in zip(*costs, strict=True)]
    return state | {"totals": {"count": len(sums["cost"]), "carried": sums}}


def upgraded_learner(state: State, critics: list[str]) -> State:
    """Up to format 4, no learner was scale-free.

    In format 1, each of these critics had an optimiser of torch's.
    """
    state = {"scale_free": False} | state
    if "adam" in state:
        return state
    moments = {}
    for key, optimizer in state.get("optimizer", {}).items():
        name = key.removeprefix("default_policy_")
        of_weights = optimizer["state"]["state"].get(0)
        if name in critics and of_weights:
            moments[name] = _adam_moments(of_weights)
    return state | {"adam": moments}


def upgraded_override(state: State) -> State:
    """Format 1 had no penalty. Up to format 3, every episode began at a state that was checked."""
    return {"penalty": [0, 0.0], "covered": True} | state


def upgraded_pickle_of_override(state: State, ledger_class: Any) -> State:
    """That of `SafeActions` inside a Gymnasium environment's pickle.

    Up to format 4 it held its gate, which did the counting, and it required no guarantee.
    """
    if "_ledger" in state:
        return dict(state)
    of_gate = vars(state["_gate"])
    ledger = ledger_class(of_gate["name"])
    for count in of_gate.keys() & {"outside_steps", "rejected_steps", "infeasible_steps"}:
        setattr(ledger, count, of_gate[count])
    settings = state["settings"]
    return state | {
        "settings": type(settings)(**vars(settings), require_guarantee=False),
        "_ledger": ledger,
        "covered": of_gate.get("covered", True),
    }


def upgraded_proposal(state: State) -> State:
    """Format 1 trained BF Lag's proposal with torch's Adam, whose state is empty at first."""
    moments = state["moments"]
    if not isinstance(moments, dict):
        return state
    return state | {"moments": _adam_moments(moments) if moments else 0.0}


def _adam_moments(of_torch: State) -> Any:
    """The array of algos/networks/adam.py, from torch's state for one parameter."""
    # Imported late, since every command loads this module.
    import numpy as np

    moments = np.zeros((3, len(of_torch["exp_avg"])), np.float32)
    moments[0] = of_torch["exp_avg"]
    moments[1] = of_torch["exp_avg_sq"]
    moments[2, 0] = of_torch["step"]
    return moments


_ADAPTERS = "approval", "batches", "gym_batch", "gym_env", "plant", "uncertain_env", "vector_env"
_SYSTEMS = "car", "corridor", "double_integrator", "fixed_wing", "velocity"
_MOVED = {
    # Format 1.
    **{f"algos.{n}": f"algos.rllib.{n}" for n in ("algorithm", "connectors", "module", "runner")},
    "algos.learner": "algos.learners.base",
    "algos.trpo": "algos.learners.trpo",
    # Formats 1 and 2.
    **{f"envs.{name}": f"envs.adapters.{name}" for name in _ADAPTERS},
    **{f"envs.{name}": f"envs.systems.{name}" for name in _SYSTEMS},
    "envs.inputs": "common.inputs",
    "inputs": "common.inputs",
    "algos.rllib.clock": "algos.clock",
    "algos.rllib.guarding": "algos.rllib.any_algorithm",
    # Formats 1 to 3.
    **{f"envs.{name}": f"envs.safe_sets.{name}" for name in ("enclosure", "robust", "rollout")},
    **{f"bench.cluster.{name}": f"bench.run.{name}" for name in ("driver", "sweep", "training")},
    "envs.kernels": "compiler.kernels",
    "envs.symbolic": "compiler.symbolic",
    "envs.symbolic.tracer": "compiler.tracer",
    "envs.symbolic.traced": "envs.tracing.traced",
}


def _new_name(name: str) -> str | None:
    """The present name of a module that has moved, or whose package has."""
    if not name.startswith("barrierbench."):
        return None
    old = name.removeprefix("barrierbench.")
    if old in _MOVED:
        return f"barrierbench.{_MOVED[old]}"
    package, _, module = name.rpartition(".")
    new_package = _new_name(package)
    return f"{new_package}.{module}" if new_package else None


class _Aliases(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        return importlib.util.spec_from_loader(name, self) if _new_name(name) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(str(_new_name(module.__name__)))


def install_old_module_names() -> None:
    # First, or a moved package's modules would be loaded a second time under their old names.
    sys.meta_path.insert(0, _Aliases())
