"""A built-in override on a compiled system, as one kernel call.

At 30 rows, going in and out of Python between its kernels takes as long as the kernels do.
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from ...envs.compiled.jit import kernel
from ...envs.system import Array
from ..rllib.clock import Clock
from .screening import put, screen
from .search import Problem


def with_screening(replace: Callable[..., tuple[Array, float]]) -> Callable[..., Any]:
    """`replace(problem, ũ, *arguments)` gives controls, and the seconds spent on proposals."""

    @kernel
    def overrule(
        record: Array,
        states: Array,
        given: Array,
        low: Array,
        high: Array,
        are_actions: bool,
        *arguments: Any,
    ) -> tuple[Array, bool, float, float, float]:
        found = screen(record, states, given, low, high, are_actions)
        applied, rows, (states, nominal, evasive, barriers), ordinary, of_h, of_evasive = found
        of_proposals = 0.0
        if ordinary and len(rows):
            problem = Problem(record, states, barriers, nominal, low, high)
            controls, of_proposals = replace(problem, evasive, *arguments)
            put(applied, rows, controls, low, high, are_actions)
        return applied, ordinary, of_h, of_evasive, of_proposals

    return overrule


class Shortcut:
    def __init__(self, overrule: Callable[..., Any], system: Any, *arguments: Any) -> None:
        self._overrule, self._arguments = overrule, arguments
        self._record, (self._low, self._high) = system.record, system.limits

    def __call__(self, states: Array, given: Array, are_actions: bool, clock: Clock) -> Any:
        """What to apply. None if a row is outside the safe set or not finite."""
        started = perf_counter()
        applied, ordinary, of_h, of_evasive, of_proposals = self._overrule(
            self._record, states, given, self._low, self._high, are_actions, *self._arguments
        )
        clock.constraint.seconds += perf_counter() - started - of_h - of_evasive - of_proposals
        clock.barrier.seconds += of_h
        clock.evasive.seconds += of_evasive
        clock.proposal.seconds += of_proposals
        return applied if ordinary else None
