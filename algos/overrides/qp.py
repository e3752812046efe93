"""BF QP: the control literature's quadratic program, on c_h linearised at the nominal control.

    minimise ‖a − â‖²   subject to   c_h(â) + ∇c_h(â) · (a − â) ≥ 0   and   −1 ≤ a ≤ 1

Where c_h is not linear in the control, the answer can be unsafe, and the gate then rejects it.
"""

from typing import Any, NamedTuple

import numpy as np

from ...compiler.kernels.jit import kernel
from ...envs.compiled import models
from ...envs.system import ROUNDING, Array, to_actions, to_controls
from .built_in import KernelOverride
from .question import Question
from .search.lagrangian import constraint_gradient


@kernel
def nearest_in_half_space(action: Array, gradient: Array, needed: float) -> None:
    """Moves an action the least, within [−1, 1], to raise gradient · action by `needed`.

    It follows the gradient, and an axis drops out at its limit. If all do, that is the best it can.
    """
    for _ in range(len(action)):
        rate = 0.0
        to_next_limit = np.inf
        for axis in range(len(action)):
            if abs(gradient[axis]) > 0 and action[axis] != np.sign(gradient[axis]):
                rate += gradient[axis] ** 2
                room = (np.sign(gradient[axis]) - action[axis]) / gradient[axis]
                to_next_limit = min(to_next_limit, room)
        if not (rate > 0 and needed > 0):
            return
        length = min(needed / rate, to_next_limit)
        for axis in range(len(action)):
            if abs(gradient[axis]) > 0:
                room = (np.sign(gradient[axis]) - action[axis]) / gradient[axis]
                moved = action[axis] + length * gradient[axis]
                action[axis] = np.sign(gradient[axis]) if room <= length else moved
        needed -= length * rate


class _Program(NamedTuple):
    model: models.Model
    low: Array
    high: Array


@kernel
def _solve(question: Question, program: _Program) -> Array:
    model, low, high = program
    states, nominal, barriers = question.states, question.nominal, question.barriers
    actions = to_actions(nominal, low, high)
    slack = models.constraints(model, states, nominal, barriers, np.ones(len(states), np.bool_))
    rows = np.arange(len(states))
    gradients = constraint_gradient(model, states, actions, low, high, barriers, rows)
    for row in rows:
        # Just inside, so that rounding does not reject an answer that is right.
        nearest_in_half_space(actions[row], gradients[row], ROUNDING - slack[row])
    return to_controls(actions, low, high)


class BFQP(KernelOverride):
    kernel = _solve
    _needs_equations = True

    def _arguments(self) -> Any:
        low, high = self.system.limits
        return _Program(self._model, low, high)
