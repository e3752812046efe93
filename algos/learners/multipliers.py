"""How a Lagrange multiplier λ follows the excess of the episode cost over its limit.

A *rule* takes that excess and returns the new multiplier. In the learners' sources, the excess and
λ are in the task's units, so a rule's gains fit only tasks like those that they were chosen on.
The scale-free update runs the same rules on numbers that have no unit:

    e = (cost − limit) / max(limit, recent mean cost)
    log(1 + λ) = rule(25 e) + e

The rule's own state leaves out the last term, which so does not add up over the epochs.
`memory` is a dict that lasts from one update to the next.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..networks.adam import adam_step, new_moments
from ..settings import MultiplierSettings

Memory = dict[str, Any]

REFERENCE_LIMIT = 25.0
"""The cost limit of the benchmarks on which the default gains were chosen."""
_MEAN_COST_DECAY = 0.9


def ascent(multiplier: float, excess: float, memory: Memory, settings: MultiplierSettings) -> float:
    """One step of gradient ascent."""
    return multiplier + settings.multiplier_rate * excess


def adam(multiplier: float, excess: float, memory: Memory, settings: MultiplierSettings) -> float:
    """One step of Adam, whose size does not depend on the size of the excess."""
    value = np.array([multiplier])
    moments = np.array(memory.get("moments", new_moments(1)))
    adam_step(value, np.array([-excess]), moments, settings.multiplier_rate)
    memory["moments"] = moments
    return float(value[0])


def pid(multiplier: float, excess: float, memory: Memory, settings: MultiplierSettings) -> float:
    """The PID controller of Stooke, Achiam and Abbeel (2020)."""
    # Before the first update, the multiplier is the initial one.
    integral = memory.get("integral", multiplier)
    integral = max(0.0, integral + settings.pid_integral * excess)
    memory["integral"] = integral

    history = memory.get("smoothed", [0.0])
    smoothed = history[-1] + (1 - settings.pid_smoothing) * (excess - history[-1])
    memory["smoothed"] = [*history, smoothed][-settings.pid_delay :]

    # Only a cost that rises adds to the derivative term.
    rise = max(0.0, smoothed - history[0])
    return settings.pid_proportional * smoothed + integral + settings.pid_derivative * rise


RULES: dict[str, Callable[..., float]] = {"ascent": ascent, "adam": adam, "pid": pid}


def updated_multiplier(
    cost: float | None, limit: float, memory: Memory, settings: MultiplierSettings
) -> float:
    """Updates `memory["multiplier"]`, and returns the multiplier to use now.

    Args:
        cost: The mean cost of the episodes that have ended since the last update, or None.
        limit: The cost that an episode may have.
        memory: The state of this cost's multiplier.
        settings: The rule and its gains.
    """
    largest = settings.largest_multiplier
    before = memory.get("multiplier", settings.initial_multiplier)
    if cost is None:
        after = before
    elif settings.scale_free:
        after = _scale_free_update(relative_excess(cost, limit, memory), memory, settings)
    else:
        rule = RULES[settings.multiplier_rule]
        after = max(0.0, rule(before, cost - limit, memory, settings))
    memory["multiplier"] = min(after, largest)

    # In GUARD, from which it comes, the ascent acts only from the next epoch on.
    if settings.multiplier_rule == "ascent" and not settings.scale_free:
        return min(before, largest)
    return memory["multiplier"]


def relative_excess(cost: float, limit: float, memory: Memory) -> float:
    """Returns the cost's excess as a share of its limit, or of its recent mean if that is larger.

    A policy can start at many times its limit. Divided by the limit alone, that excess would wind
    the multiplier up so far that it took the rest of the training to come down.
    """
    mean_cost = memory.get("mean_cost", cost)
    mean_cost = _MEAN_COST_DECAY * mean_cost + (1 - _MEAN_COST_DECAY) * cost
    memory["mean_cost"] = mean_cost
    unit = max(limit, mean_cost)
    if unit == 0:
        return 0.0
    return (cost - limit) / unit


def _scale_free_update(excess: float, memory: Memory, settings: MultiplierSettings) -> float:
    """Returns the new multiplier, for a relative excess."""
    # The rule moves log(1 + λ), since a noisy cost can need a multiplier of tens.
    largest_log = math.log1p(settings.largest_multiplier)
    log_multiplier = memory.get("log_multiplier", math.log1p(settings.initial_multiplier))
    rule = RULES[settings.multiplier_rule]
    log_multiplier = rule(log_multiplier, REFERENCE_LIMIT * excess, memory, settings)
    log_multiplier = min(max(0.0, log_multiplier), largest_log)
    memory["log_multiplier"] = log_multiplier

    # As in an augmented Lagrangian, the excess also acts at once. A rule alone reacts so slowly
    # that the policy can reach the edge of its actions first, where no gradient leads back.
    return math.expm1(min(max(0.0, log_multiplier + excess), largest_log))
