"""How a trial makes its override and counts what the gate did, with any learner."""

from collections.abc import Mapping
from typing import Any

from ...common.inputs import InputError
from ...envs.adapters.batch import Batch
from ...envs.simulator.system import Simulator
from ...envs.view import viewed
from ..overrides import Override, make_override


def override_for(env: Batch, name: str, seed: int | None, settings: Mapping[str, Any]) -> Override:
    """Returns a new override for the system of these environments.

    Args:
        env: The environments. It raises if they have no system.
        name: The override's, as `make_override` takes it.
        seed: The trial's.
        settings: The override's.
    """
    system = env.system_for_override()
    if system is None:
        raise InputError(f"an override needs a barrier, and {env.name} is not a System")
    return make_override(name, system, seed=seed, **settings)


def gate_counts(override: Override | None) -> dict[str, int]:
    """Returns the gate's counts of steps so far, each under the name of the metric of its rate."""
    if override is None:
        return {}
    counts = {
        "outside_rate": override.outside_steps,
        "broken_rate": override.broken_steps,
        "rejected_rate": override.rejected_steps,
    }
    if isinstance(viewed(override.system), Simulator):
        counts["infeasible_rate"] = override.infeasible_steps
    return counts


def gate_counts_since(override: Override | None, before: Mapping[str, int]) -> dict[str, int]:
    """Returns how much each count has grown since `gate_counts` returned `before`."""
    return {name: count - before[name] for name, count in gate_counts(override).items()}
