"""Holds a system's graph against its kernels, before a proof, an export or a model rests on it."""

from collections.abc import Callable, Sequence

import numpy as np

from ...compiler.symbolic import floats
from ...compiler.symbolic.graph import UNSPECIFIED
from ...compiler.tracer.source import TraceError
from ..safe_sets.robust import RobustModel, exact_system_of
from ..system import Array
from . import probes
from .probes import Branches, Probes
from .traced import Function, Traced

_TRIES = 64
"""How often the graph is evaluated with other rounding errors, where it differs."""
_LEAST_ROUNDS = 300
FAILURES = ArithmeticError, AssertionError, LookupError, ValueError
"""What a system's own code may raise at a state."""


def require_agreement(traced: Traced, roles: Sequence[str]) -> Probes:
    """Raises an error unless these functions agree at all probes, which it returns.

    The edge that is probed is that of the barrier if it is among them, and else the margin's.
    """
    found = _probes_of(traced, roles)
    compare(traced, roles, np.vstack(found))
    return found


def compare(traced: Traced, roles: Sequence[str], rows: Array) -> None:
    """Raises unless graph and kernel agree at these rows, each a state followed by a control."""
    # The kernels are never asked about a state that is not finite.
    rows = rows[np.isfinite(rows).all(axis=1)]
    for role in roles:
        function = traced.function(role)
        inputs = _inputs(function, rows)
        expected = function.evaluate(inputs)
        ran, failed = run(traced, role, rows)
        tolerance = 1e-5 if role == "features" else 1e-8
        agrees = np.isclose(expected, ran, tolerance, tolerance, equal_nan=True).all(axis=1)
        # Numba raises for a few divisions by zero, such as 0.0 ** -2.
        agrees |= failed & ~np.isfinite(expected).all(axis=1)
        doubtful = np.flatnonzero(~agrees)
        is_excused = _is_rounding(function, inputs[doubtful], ran[doubtful], tolerance)
        wrong = doubtful[~is_excused]
        if len(wrong):
            row = wrong[0]
            compiled = "raises an exception" if failed[row] else ran[row].tolist()
            raise TraceError(
                f"{traced.place_of(role)}: cannot trace {role}: the traced {role} gives "
                f"{expected[row].tolist()} at {inputs[row].tolist()}, and the compiled one "
                f"{compiled}"
            )


def _probes_of(traced: Traced, roles: Sequence[str]) -> Probes:
    """Returns rows from episodes, from far away, from beside each branch and from the edge."""
    system = traced.system
    rng = np.random.default_rng(0)
    functions = [traced.function(role) for role in roles]
    roots = [root for function in functions for root in (function.raises, *function.outputs)]
    is_robust = isinstance(system, RobustModel)
    # A robust model's loops are over its own generated code, and far too large to bisect.
    if not is_robust:
        roots = probes.with_first_rounds(roots)
    branches = Branches(roots, [*traced.state, *traced.control, traced.barrier_before])

    visited = probes.visited(system, rng)
    # Loops get enough rounds to end at some ordinary state. Rows that need more are left out.
    rounds = _LEAST_ROUNDS
    while rounds < floats.MOST_ROUNDS and not _can_run(functions, visited, rounds).any():
        rounds *= 4

    def runnable(rows: Array) -> Array:
        return rows[_can_run(functions, rows, rounds)]

    coordinates = exact_system_of(system).state_size
    ordinary = np.vstack([visited, probes.far_from(visited, coordinates, rng)])
    # The last column is h before the step, which a robust model's constraint takes.
    ordinary = np.column_stack([ordinary, rng.random(len(ordinary))])
    neighbours = ordinary[:0]
    # The second pass reaches the branches that lie behind those of the first.
    for _ in range(2):
        found = branches.crossings(np.vstack([ordinary, neighbours]), rng)
        ordinary = np.vstack([ordinary, found.ordinary])
        neighbours = np.vstack([neighbours, found.neighbours])
    ordinary = runnable(ordinary)
    neighbours = runnable(neighbours)

    def is_safe(rows: Array) -> Array:
        levels, _ = run(traced, "barrier" if "barrier" in roles else "margin", rows)
        # A robust model's h is 0 in a whole band.
        return levels[:, 0] > 0 if is_robust else levels[:, 0] >= 0

    edge = probes.edge(np.vstack([ordinary, neighbours]), is_safe, rng)
    return Probes(
        ordinary=np.vstack([ordinary, runnable(edge.ordinary)]),
        neighbours=np.vstack([neighbours, runnable(edge.neighbours)]),
    )


def _inputs(function: Function, rows: Array) -> Array:
    return rows[:, : len(function.inputs)]


def _can_run(functions: Sequence[Function], rows: Array, rounds: int) -> Array:
    """Says at which rows compiled code will neither hang nor crash, since it cannot be stopped."""
    usable = np.ones(len(rows), bool)
    for function in functions:
        if not function.may_not_return:
            continue
        # An unchecked index out of range raises where `UNSPECIFIED` is NaN, and not where it is 0.
        values = dict(zip(function.inputs, rows.T))
        evaluation = floats.Evaluation(dict(values), rounds)
        may_raise, *_ = evaluation.of([function.raises, *function.outputs])
        (must_raise,) = floats.Evaluation(values | {UNSPECIFIED: 0.0}, rounds).of([function.raises])
        usable &= ~evaluation.is_unfinished & (may_raise == must_raise)
    return usable


def run(traced: Traced, role: str, rows: Array) -> tuple[Array, Array]:
    """Returns what the kernel gives, and the rows at which it raises. The result is NaN there."""
    system = traced.system
    size = len(traced.state)

    def kernel(rows: Array) -> Array:
        states = rows[:, :size]
        controls = rows[:, size : size + len(traced.control)]
        if role == "step":
            return system.step(states, controls)
        if role == "constraint":
            return system.constraint(states, controls, rows[:, -1].copy())
        # Each of the other roles is a method of the states alone.
        return getattr(system, role)(states)

    width = len(traced.function(role).outputs)
    found = np.full((len(rows), width), np.nan)
    failed = np.zeros(len(rows), bool)
    _fill(kernel, rows, found, failed)
    return found, failed


def _fill(kernel: Callable[[Array], Array], rows: Array, found: Array, failed: Array) -> None:
    """Runs the kernel on the rows. One row's exception ends a batch, which is then halved."""
    try:
        found[:] = kernel(rows).reshape(found.shape)
    except FAILURES:
        if len(rows) <= 1:
            failed[:] = True
            return
        for half in (slice(len(rows) // 2), slice(len(rows) // 2, None)):
            _fill(kernel, rows[half], found[half], failed[half])


def _is_rounding(function: Function, inputs: Array, ran: Array, tolerance: float) -> Array:
    """Says for each row whether other rounding errors make the graph give what ran.

    Libraries differ in the last bit of a sine, and right beside a branch that decides which way it
    goes.
    """
    if not len(inputs):
        return np.zeros(0, bool)
    tries = function.evaluate(inputs.repeat(_TRIES, axis=0), np.random.default_rng(0))
    tries = tries.reshape(len(inputs), _TRIES, -1)
    is_close = np.isclose(tries, ran[:, None], tolerance, tolerance, equal_nan=True)
    low = np.fmin.reduce(tries, axis=1)
    high = np.fmax.reduce(tries, axis=1)
    with np.errstate(invalid="ignore"):
        # The tries show only a part of the range, so it is taken three times as wide.
        is_among = (low - (high - low) <= ran) & (ran <= high + (high - low))
    return (is_among | is_close.any(axis=1)).all(axis=1)
