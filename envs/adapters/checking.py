"""A quick trial run of an environment, which finds what would spoil training."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common.inputs import Caution, InputError
from ..compiled.backup import KEY as STORED_BACKUP
from ..compiled_system import CompiledSystem, backup_of
from ..registry import parameter_defaults
from ..simulator.system import Simulator
from ..system import Array, System
from ..uncertainty import KEY as UNCERTAINTY
from .approval import BypassError
from .batch import Batch
from .batches import make_batch
from .gym_batch import GymBatch
from .gym_env import TIME_LIMIT, builtin_name
from .layers import layers
from .repeating import repeats_from_seed
from .scales import is_too_coarse, odd_scale, wrapper_normaliser_warning
from .spaces import Spaces
from .starts import unsafe_start

_STEPS = 300
_MANY_STEPS = 10_000
"""After this many steps without an ending, the user is told what the check is waiting for."""


@dataclasses.dataclass
class Findings:
    """What the trial run found out about an environment."""

    parameters: dict[str, Any]
    """The parameters that were given, and for a system also its defaults."""
    has_barrier: bool
    spaces: Spaces
    cost_names: tuple[str, ...] = ()
    unsafe_start: str | None = None
    """What is wrong, if some episodes start outside the safe set."""
    bypass: str | None = None
    """How its wrappers would get round an override."""
    odd_scale: str | None = None
    """Advice, if the observations are far from order 1."""
    cautions: list[str] = dataclasses.field(default_factory=list)
    is_simulator: bool = False
    no_backup: str | None = None
    """Why there is no backup controller for an override to rest on."""
    system: System | None = None
    """The system that an override would act on."""
    resumes_exactly: bool = True
    modules: tuple[str, ...] = ()
    """The modules that define a Gymnasium environment and its wrappers."""


def check_environment(name: str, parameters: Mapping[str, Any]) -> Findings:
    """Steps an environment for a moment, and returns what that showed.

    Args:
        name: A name that `make_batch` takes.
        parameters: The keys of the environment's entry in an experiment file.

    Raises:
        InputError: If no algorithm could train on it.
    """
    try:
        with contextlib.closing(make_batch(name, 1, parameters)) as batch:
            return _examine(name, dict(parameters), batch)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} fails when stepped: {type(error).__name__}: {error}") from error


def _examine(name: str, parameters: dict[str, Any], batch: Batch) -> Findings:
    findings = Findings(parameters, has_barrier=batch.system is not None, spaces=batch.spaces)
    if isinstance(batch, GymBatch):
        _examine_gymnasium_task(name, batch, findings)
    else:
        _examine_system(name, batch, findings)

    try:
        system = batch.system_for_override()
    except InputError as error:
        system = batch.system
        findings.no_backup = str(error)
    # Writing `uncertainty: none` must give the same trial as leaving it out.
    is_exact = system is None or system.error_bounds is None
    if is_exact and findings.parameters.get(UNCERTAINTY) == "none":
        del findings.parameters[UNCERTAINTY]
    if system is not None:
        _examine_backup(system, findings)
    return findings


def _examine_gymnasium_task(name: str, batch: GymBatch, findings: Findings) -> None:
    _try_out(name, batch, findings)
    batch.require_separate_copies()
    if batch.normalisers():
        findings.cautions.append(wrapper_normaliser_warning(name))
    if not repeats_from_seed(batch.make):
        findings.cautions.append(
            f"{name} gave two different episodes for one seed, so a seed will not repeat a run: "
            "draw its random numbers from self.np_random, after super().reset(seed=seed)"
        )
    parts = list(layers(batch.envs[0]))
    if batch.system:
        findings.bypass = _find_bypass(name, batch)
        parts.append(batch.system)
    findings.modules = tuple(type(part).__module__ for part in parts)
    findings.resumes_exactly = bool(batch.get_state())


def _examine_system(name: str, batch: Batch, findings: Findings) -> None:
    """Checks a system, and writes out its parameters, so that no stored trial needs a default."""
    system = batch.system
    assert system is not None
    if isinstance(system, CompiledSystem) and builtin_name(name):
        # Our own systems need no trial run, but their parameters may leave no safe start.
        batch.reset(seed=[0])
        values = _builtin_parameters(system, findings.parameters)
    else:
        observations = _try_out(name, batch, findings)
        if is_too_coarse(observations):
            findings.cautions.append(
                f"{name}: an observation is too far from 0 for the precision of float32: "
                "use `observe`"
            )
        values = _users_parameters(name, system, findings.parameters)

    if system.error_bounds is not None:
        values[UNCERTAINTY] = system.error_bounds.written(system.names())
    backup = backup_of(system)
    if backup:
        values[STORED_BACKUP] = backup.model_dump()
    findings.parameters = values


def _builtin_parameters(system: CompiledSystem, given: dict[str, Any]) -> dict[str, Any]:
    computed = set(type(system.parameters).model_computed_fields)
    values = system.parameters.model_dump(exclude=computed)
    if TIME_LIMIT in given:
        values[TIME_LIMIT] = given[TIME_LIMIT]
    return values


def _users_parameters(name: str, system: System, given: dict[str, Any]) -> dict[str, Any]:
    """Returns the given values, and those of the system's defaults that are plain data."""
    values = {
        key: default
        for key, default in parameter_defaults(name).items()
        if isinstance(default, bool | int | float | str)
    }
    if isinstance(system, CompiledSystem):
        # Its `__init__` may have assigned other values than the class has.
        values |= system.parameters.model_dump(include=set(values))
    return values | given


def _examine_backup(system: System, findings: Findings) -> None:
    findings.system = system
    obstacle = system.why_no_backup()
    if obstacle:
        findings.no_backup = obstacle
        return
    backup = backup_of(system)
    is_derived = backup and backup.gain
    if is_derived and findings.unsafe_start:
        # Only an override needs the derived controller, so other learners are not warned.
        findings.no_backup = findings.unsafe_start
        findings.unsafe_start = None
    if isinstance(system, Simulator):
        findings.has_barrier = True
        findings.is_simulator = True


def _try_out(name: str, batch: Batch, findings: Findings) -> Array:
    """Checks the starts and some steps. Returns the observations that it saw."""
    observations, cautions = _take_random_steps(name, batch)
    findings.cautions += [f"{name}: {caution}" for caution in sorted(cautions)]
    findings.cost_names = batch.cost_names or ()
    advice = odd_scale(observations)
    if advice:
        findings.odd_scale = f"{name}: {advice}"
    if batch.system and not batch.system.why_no_backup():
        fault = unsafe_start(batch.system, np.random.default_rng(0))
        if fault:
            findings.unsafe_start = f"{name}: {fault}"
    return observations


def _take_random_steps(name: str, batch: Batch) -> tuple[Array, set[str]]:
    """Returns the observations under random actions, and the batch's cautions on those steps.

    A task without a time limit runs until an episode ends, or until the batch refuses it.
    """
    rng = np.random.default_rng(0)
    cautions: set[str] = set()
    # Several starts show more of the observations' range. The steps follow the last.
    seen = [batch.reset(seed=[seed])[0] for seed in (2, 1, 0)]
    needs_ending = not batch.has_time_limit
    for step in itertools.count(1):
        observations, *_ = batch.step(rng.uniform(-1, 1, batch.action_space.shape))
        if not np.isfinite(observations).all():
            raise InputError(f"{name} gave an observation that is not finite, at step {step}")
        if step <= _STEPS:
            seen.append(observations)
        cautions.update(batch.cautions())
        if batch.any_ended:
            needs_ending = False
            batch.reset_ended()
        if step >= _STEPS and not needs_ending:
            break
        if step == _MANY_STEPS:
            message = f"{name} sets no max_episode_steps, so this check waits for an episode to end"
            warnings.warn(message, Caution, stacklevel=1)
    return np.concatenate(seen), cautions


def _find_bypass(name: str, batch: GymBatch) -> str | None:
    """Returns how the wrappers would get round an override, or None if they would not."""
    rng = np.random.default_rng(0)
    batch.require_approval()
    try:
        batch.reset(seed=[0])
        for _ in range(_STEPS):
            batch.step(rng.uniform(-1, 1, batch.action_space.shape or ()))
            batch.reset_ended()
    except BypassError as error:
        return f"{name}: {error}"
    return None
