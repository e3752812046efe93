"""The rules by which a Lagrange multiplier follows the episode cost's excess over its limit.

Each takes that excess and returns the new multiplier. `memory` lasts from epoch to epoch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..networks.adam import adam_step, new_moments
from ..settings import MultiplierSettings

Memory = dict[str, Any]


def ascent(multiplier: float, excess: float, memory: Memory, settings: MultiplierSettings) -> float:
    return multiplier + settings.multiplier_rate * excess


def adam(multiplier: float, excess: float, memory: Memory, settings: MultiplierSettings) -> float:
    value = np.array([multiplier])
    moments = np.array(memory.get("moments", new_moments(1)))
    adam_step(value, np.array([-excess]), moments, settings.multiplier_rate)
    memory["moments"] = moments
    return float(value[0])


def pid(multiplier: float, excess: float, memory: Memory, settings: MultiplierSettings) -> float:
    """Stooke, Achiam and Abbeel (2020). Only a cost that rises adds to the derivative term."""
    integral = memory.get("integral", settings.initial_multiplier)
    memory["integral"] = integral = max(0.0, integral + settings.pid_integral * excess)
    recent = memory.get("smoothed", [0.0])
    smoothed = recent[-1] + (1 - settings.pid_smoothing) * (excess - recent[-1])
    rise = max(0.0, smoothed - recent[0])
    memory["smoothed"] = [*recent, smoothed][-settings.pid_delay :]
    return settings.pid_proportional * smoothed + integral + settings.pid_derivative * rise


RULES: dict[str, Callable[..., float]] = {"ascent": ascent, "adam": adam, "pid": pid}


def updated_multiplier(
    cost: float | None, limit: float, memory: Memory, settings: MultiplierSettings
) -> float:
    """Updates the multiplier in `memory`, if an episode has ended. Returns the one to use now."""
    before = after = memory.get("multiplier", settings.initial_multiplier)
    largest = getattr(settings, "max_multiplier", np.inf)
    if cost is not None:
        rule = RULES[settings.multiplier_rule]
        after = max(0.0, rule(before, cost - limit, memory, settings))
    memory["multiplier"] = after = min(after, largest)
    # As in their sources: GUARD's ascent acts from the next epoch on, and the others at once.
    return min(before, largest) if settings.multiplier_rule == "ascent" else after
