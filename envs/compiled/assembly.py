"""From the functions that a user wrote to a record, whose type stands for all of its kernels.

1. translation.py compiles each function with its helpers.
2. Each gets an adapter, since loops hold arrays and a user's function takes tuples.
3. Roles that the user left out get their defaults, such as a barrier from rollouts.py.
4. dispatch.py ties the kernels to the record, which holds the parameters.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import is_jitted

from ...compiler.kernels.arrays import Record, Row, store
from ...compiler.kernels.fingerprint import fingerprint
from ...compiler.kernels.jit import as_python, kernel
from ..system import Array
from .diagnosis import require_compilable
from .dispatch import make_record
from .loops import usual_bound, usual_constraint, usual_screened, usual_tested
from .roles import ARGUMENTS, Function, Functions
from .rollouts import barrier_by_rollout
from .translation import Translator
from .tuples import floats, private

_BUILT_IN = f"{__package__.rpartition('.')[0]}.systems."


@dataclasses.dataclass(frozen=True)
class Equations:
    """A compiled system as it was written: all that compiling it, or deriving from it, needs."""

    name: str
    functions: Functions
    parameters: dict[str, Any]
    state_names: tuple[str, ...]
    state_size: int
    limits: tuple[Array, Array]
    rollout_steps: int


class _Assembled(NamedTuple):
    translated: Functions
    """The user's plain functions, compiled."""
    kernels: Functions
    """One for every role, taking arrays or tuples."""


_ASSEMBLED: dict[str, _Assembled] = {}
"""By a hash of the code and of the constants that it reads. Systems that share these share their
machine code too."""


def compiled_record(equations: Equations, added: Functions) -> Array:
    """Compiles the equations and returns their record. `added` has kernels for missing roles."""
    translated = _translated(equations.functions, Translator(compiles=True))
    functions = equations.functions | translated | added
    sizes = equations.state_size, len(equations.limits[0])
    key = fingerprint(tuple(functions.items()), sizes, equations.rollout_steps)
    if key not in _ASSEMBLED:
        kernels = _all_kernels(equations, translated, added, kernel)
        _ASSEMBLED[key] = _Assembled(translated, kernels)
    assembled = _ASSEMBLED[key]
    record = make_record(equations.parameters, assembled.kernels)
    require_compilable(assembled.translated, record.dtype, *sizes)
    return record


def python_record(equations: Equations, added: Functions) -> Array:
    """Returns a record with plain functions in place of the kernels, for a debugger."""
    translated = _translated(equations.functions, Translator(compiles=False))
    added = {role: as_python(function) for role, function in added.items()}
    functions = _all_kernels(equations, translated, added, lambda function: function)
    # In plain Python, only a `recarray` lets `p.dt` read a field.
    return make_record(equations.parameters, functions).view(np.recarray)


def _translated(functions: Functions, translate: Translator) -> Functions:
    """Translates the plain functions, and leaves out those that are Numba's already."""
    return {
        role: translate(function) for role, function in functions.items() if not is_jitted(function)
    }


def _all_kernels(
    equations: Equations, translated: Functions, added: Functions, jit: Any
) -> Functions:
    """Returns a kernel for every role: the user's function in its adapter, or a default."""
    as_state = floats(equations.state_size, "step")
    as_control = floats(len(equations.limits[0]), "evasive")
    kernels: Functions = {}
    for role, function in equations.functions.items():
        if role in translated:
            kernels[role] = jit(_on_tuples(role, translated[role], as_state, as_control))
        elif function.__module__.startswith(_BUILT_IN):
            kernels[role] = function
        else:
            kernels[role] = jit(_on_copies(role, function))
    kernels |= added

    if "barrier" not in kernels:
        kernels["barrier"] = barrier_by_rollout(kernels, as_state, equations.rollout_steps, jit)
        # The rollout begins with the state's own margin, and can only find a lower one.
        kernels.setdefault("ceiling", kernels["margin"])
    barrier = kernels["barrier"]
    defaults = {
        "ceiling": jit(lambda p, state: math.inf),
        "barrier_parts": jit(lambda p, state: (barrier(p, state),)),
        "domain": jit(lambda p, state: True),
        "features": jit(lambda p, state: state),
        "observe": jit(lambda p, world: world),
        "terminal": jit(lambda p, state: False),
        "constraint": usual_constraint,
        "tested_constraint": usual_tested,
        "constraint_bound": usual_bound,
        "screened_constraint": usual_screened,
    }
    kernels = defaults | kernels
    if "advance" not in kernels:
        kernels["advance"] = jit(_usual_advance(kernels, equations.state_size))
    return kernels


def _on_tuples(role: str, function: Function, as_state: Function, as_control: Function) -> Function:
    """Returns a plain function's adapter. It hands over tuples, which cannot be changed."""
    if role == "step":
        convert = as_state
    elif role == "evasive":
        convert = as_control
    elif role in ("barrier_parts", "features", "observe"):
        convert = floats(None, role)
    else:
        convert = _unchanged

    if role == "advance":
        # It alone changes its argument: that is how it moves the world.
        return lambda p, world, control: function(p, world, as_control(control))
    if role == "observe":
        return lambda p, world: convert(function(p, private(world)))
    if "control" in ARGUMENTS[role]:
        return lambda p, state, control: convert(function(p, as_state(state), as_control(control)))
    return lambda p, state: convert(function(p, as_state(state)))


def _on_copies(role: str, function: Function) -> Function:
    """Returns the adapter of a user's own Numba function, which gets copies of arrays."""
    if role == "advance":
        return lambda p, world, control: function(p, world, private(control))
    if "control" in ARGUMENTS[role]:
        return lambda p, state, control: function(p, private(state), private(control))
    return lambda p, state: function(p, private(state))


@kernel
def _unchanged(value: Any) -> Any:
    return value


def _usual_advance(kernels: Functions, state_size: int) -> Function:
    """Returns the `advance` of a task whose world is just its state."""
    step = kernels["step"]
    reward = kernels["reward"]
    terminal = kernels["terminal"]

    def advance(p: Record, world: Array, control: Row) -> tuple[float, bool]:
        state = step(p, world[:state_size], control)
        store(world, state)
        return reward(p, state, control), terminal(p, state)

    return advance
