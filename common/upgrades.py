"""What earlier releases stored, brought into today's format as it is read.

Each `upgraded_…` function takes one part of an output folder or of a checkpoint, in any format, and
returns it in today's. RLlib restores a checkpoint part by part, so each part has its own. The rest
of this file lets stored pickles find our classes under the names that they had.

Three things need more than the stored data, and so stand beside what they need:

- bench/records/old_records.py fetches the epochs of formats 1 to 4 from MLflow.
- bench/records/scaling.py keeps a learner's old defaults when an experiment file goes on with it.
- algos/rllib/connectors.py filters in RLlib's runner, where a config of format 1 puts the override.

Elsewhere, a reader only does without a field that an earlier format did not record.
"""

import importlib
import importlib.abc
import importlib.machinery
import sys
import traceback
from collections.abc import Mapping
from types import ModuleType
from typing import Any

State = dict[str, Any]


def upgraded_cell(cell: State, version: int) -> State:
    """Upgrades one environment and algorithm of `study.json`.

    Format 1 never normalised observations. Up to format 4, the learner and the override had one
    name and one mapping of settings. The first folders of format 5 called `is_native` `is_stock`.
    """
    cell = dict(cell)
    if "is_stock" in cell:
        cell["is_native"] = cell.pop("is_stock")
    if version >= 5:
        return cell
    settings = cell.pop("settings")
    if version == 1:
        settings = {"normalise_observations": False} | settings
    learner, _, override = cell.pop("method").partition("+")
    if not override and "gap_states" in settings:
        learner, override = "trpo", learner

    # The override's settings came last, and began with the first of these that the format had.
    keys = list(settings)
    split = len(keys)
    for key in ("gap_states", "robust"):
        if override and key in keys:
            split = min(split, keys.index(key))
    learner_values = {key: settings[key] for key in keys[:split]}
    override_values = {key: settings[key] for key in keys[split:]}
    task = {"name": cell.pop("system"), "values": cell.pop("parameters")}
    return cell | {
        "task": task,
        "learner": {"name": learner, "values": learner_values},
        "override": {"name": override, "values": override_values} if override else None,
        "is_native": "num_envs" not in settings,
    }


def upgraded_settings(settings: Mapping[str, Any]) -> State:
    """Upgrades the settings of a trial that has an override, for playing its policy.

    Up to format 4 no guarantee was required. What is not guaranteed is still flagged.
    """
    return {"require_guarantee": False} | dict(settings)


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


def upgraded_native_algorithm(state: State) -> State:
    """Upgrades the state of one of RLlib's own algorithms.

    Up to format 4, it held one replay buffer, and none of the learner's variables.
    """
    if "buffers" in state:
        return state
    buffers = {"local_replay_buffer": state["replay"]} if state["replay"] else {}
    return state | {"buffers": buffers, "variables": {}}


def upgraded_episodes(state: State) -> State:
    """Upgrades the episodes that are under way.

    Up to format 4 a batch had no statistics. Formats 1 to 3 kept the episodes' sums by position,
    without violations.
    """
    state = {"statistics": {}} | state
    if "totals" in state:
        return state
    sums = dict(zip(("reward", "cost", "length"), state["carried"], strict=True))
    sums |= {f"cost {name}": cost for name, cost in state.get("carried_costs", {}).items()}
    costs = [cost for name, cost in sums.items() if name.startswith("cost")]
    sums["violations"] = [max(episode_costs) > 0 for episode_costs in zip(*costs, strict=True)]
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
        weights_state = optimizer["state"]["state"].get(0)
        if name in critics and weights_state:
            moments[name] = _adam_moments(weights_state)
    return state | {"adam": moments}


def upgraded_override(state: State) -> State:
    """Format 1 had no penalty. Up to format 3, every episode began at a state that was checked."""
    return {"penalty": [0, 0.0], "covered": True} | state


def upgraded_pickle_of_override(state: State, ledger_class: Any) -> State:
    """Upgrades the override of a `SafeActions` inside a Gymnasium environment's pickle.

    Up to format 4 it held its gate, which did the counting, and it required no guarantee.
    """
    if "_ledger" in state:
        return dict(state)
    gate = vars(state["_gate"])
    ledger = ledger_class(gate["name"])
    for count in gate.keys() & {"outside_steps", "rejected_steps", "infeasible_steps"}:
        setattr(ledger, count, gate[count])
    settings = state["settings"]
    return state | {
        "settings": type(settings)(**vars(settings), require_guarantee=False),
        "_ledger": ledger,
        "covered": gate.get("covered", True),
    }


def upgraded_pickle_of_env(state: State) -> State:
    """Up to format 3, a system's environment held its time limit as `_horizon`."""
    if "_horizon" not in state:
        return state
    state = dict(state)
    state["_time_limit"] = state.pop("_horizon")
    return state


def upgraded_proposal(state: State) -> State:
    """Format 1 trained BF Lag's proposal with torch's Adam, whose state is empty at first."""
    moments = state["moments"]
    if not isinstance(moments, dict):
        return state
    return state | {"moments": _adam_moments(moments) if moments else 0.0}


def _adam_moments(torch_state: State) -> Any:
    """Returns the array of algos/networks/adam.py, from torch's state for one parameter."""
    # Imported late, since every command loads this module.
    import numpy as np

    moments = np.zeros((3, len(torch_state["exp_avg"])), np.float32)
    moments[0] = torch_state["exp_avg"]
    moments[1] = torch_state["exp_avg_sq"]
    moments[2, 0] = torch_state["step"]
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
    "algos.rllib.clock": "algos.clock",
    "algos.rllib.guarding": "algos.rllib.any_algorithm",
    # Formats 1 to 3.
    **{f"envs.{name}": f"envs.safe_sets.{name}" for name in ("enclosure", "robust", "rollout")},
    "envs.kernels": "compiler.kernels",
    "envs.symbolic": "compiler.symbolic",
    "envs.symbolic.tracer": "compiler.tracer",
    "envs.symbolic.traced": "envs.tracing.traced",
    # Formats 1 to 4.
    "inputs": "common.inputs",
    "envs.compiled.system": "envs.compiled_system",
}
"""Each module or package that a stored pickle may name, and where it is now."""
_RENAMED = {"_Guarded": "_SafeRunner", "_guarded": "_safe_runner"}
"""The names that RLlib's checkpoints of format 2 use, and what they are called now."""

_PICKLE_READERS = {"ray.rllib.utils.checkpoints", "barrierbench.envs.adapters.repeating"}
"""The modules that read stored pickles: RLlib's checkpoints, and Gymnasium environments."""


def _present_path(old: str) -> str | None:
    """Returns where a module is now, if it or its package has moved. Both paths are within ours."""
    if old in _MOVED:
        return _MOVED[old]
    package, _, module = old.rpartition(".")
    present_package = _present_path(package) if package else None
    return f"{present_package}.{module}" if present_package else None


def _is_reading_pickle() -> bool:
    callers = {frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None)}
    return bool(callers & _PICKLE_READERS)


class _PathsInPickles(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Gives a moved module under its old path, if it is a stored pickle that first asks for it.

    An `Unpickler` of our own would be simpler. But `Algorithm.from_checkpoint` calls `pickle.load`
    before any code of ours has run, so the import is the one place to step in.
    """

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        package, _, old = name.partition(".")
        if package != "barrierbench" or not _present_path(old) or not _is_reading_pickle():
            return None
        # As a package without files, so that its modules are asked for here too.
        return importlib.machinery.ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("barrierbench.")
        present = importlib.import_module(f"barrierbench.{_present_path(old)}")

        def look_up(name: str) -> Any:
            return getattr(present, _RENAMED.get(name, name))

        vars(module)["__getattr__"] = look_up


def let_pickles_use_old_paths() -> None:
    """Adds the finder as the last one, which Python asks only for a module that does not exist."""
    sys.meta_path.append(_PathsInPickles())
