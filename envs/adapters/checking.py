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

_STEPS, _MANY_STEPS = 300, 10_000
_PLAIN = (bool, int, float, str)


@dataclasses.dataclass
class Findings:
    """What the trial run found out about an environment."""

    parameters: dict[str, Any]
    """With a system's defaults filled in."""
    has_barrier: bool
    spaces: Spaces
    cost_names: tuple[str, ...] = ()
    unsafe_start: str | None = None
    bypass: str | None = None
    """How its wrappers would get round an override."""
    odd_scale: str | None = None
    cautions: list[str] = dataclasses.field(default_factory=list)
    is_simulator: bool = False
    no_backup: str | None = None
    """Why a velocity task takes no override."""
    system: System | None = None
    """What an override would act on."""
    resumes_exactly: bool = True
    modules: tuple[str, ...] = ()
    """Where the classes of a Gymnasium environment and its wrappers are."""


def check_environment(name: str, parameters: Mapping[str, Any]) -> Findings:
    """Raises an InputError for what makes any training impossible, and returns the rest."""
    try:
        with contextlib.closing(make_batch(name, 1, parameters)) as batch:
            return _examine(name, dict(parameters), batch)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} fails when stepped: {type(error).__name__}: {error}") from error


def _examine(name: str, parameters: dict[str, Any], batch: Batch) -> Findings:
    findings = Findings(parameters, batch.system is not None, batch.spaces)
    if isinstance(batch, GymBatch):
        _examine_gymnasium_task(name, batch, findings)
    else:
        _examine_system(name, batch, findings)

    try:
        system = batch.system_for_override()
    except InputError as error:
        system = batch.system
        findings.no_backup = str(error)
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
    parts: list[object] = [*layers(batch.envs[0])]
    if batch.system:
        findings.bypass = _bypass(name, batch)
        parts.append(batch.system)
    findings.modules = tuple(type(part).__module__ for part in parts)
    findings.resumes_exactly = bool(batch.get_state())


def _examine_system(name: str, batch: Batch, findings: Findings) -> None:
    """Also spells out its parameters, so that a stored trial does not depend on any default."""
    system = batch.system
    assert system is not None
    given = findings.parameters
    if isinstance(system, CompiledSystem) and builtin_name(name):
        # Our own systems need no trial run, but their parameters may leave no safe start.
        batch.reset(seed=[0])
        model = system.parameters
        values = model.model_dump(exclude=set(type(model).model_computed_fields))
        values |= {key: value for key, value in given.items() if key == TIME_LIMIT}
    else:
        if is_too_coarse(_try_out(name, batch, findings)):
            findings.cautions.append(
                f"{name}: an observation is too far from 0 for the precision of float32: "
                "use `observe`"
            )
        defaults = parameter_defaults(name)
        values = {key: value for key, value in defaults.items() if isinstance(value, _PLAIN)}
        if isinstance(system, CompiledSystem):
            # Its `__init__` may have assigned some.
            values |= system.parameters.model_dump(include=set(values))
        values |= given
    if system.error_bounds is not None:
        values[UNCERTAINTY] = system.error_bounds.written(system.names())
    if backup := backup_of(system):
        values[STORED_BACKUP] = backup.model_dump()
    findings.parameters = values


def _examine_backup(system: System, findings: Findings) -> None:
    findings.system = system
    if obstacle := system.why_no_backup():
        findings.no_backup = obstacle
        return
    backup = backup_of(system)
    if backup and backup.gain and findings.unsafe_start:
        # Only an override needs the derived controller, so other learners are not warned.
        findings.no_backup = findings.unsafe_start
        findings.unsafe_start = None
    if isinstance(system, Simulator):
        findings.has_barrier = True
        findings.is_simulator = True


def _try_out(name: str, batch: Batch, findings: Findings) -> Array:
    """Checks the starts and some steps. Returns the observations that it saw."""
    observations, faults = _take_random_steps(name, batch)
    findings.cautions += [f"{name}: {fault}" for fault in sorted(faults)]
    findings.cost_names = batch.cost_names or ()
    if scale := odd_scale(observations):
        findings.odd_scale = f"{name}: {scale}"
    if batch.system and not batch.system.why_no_backup():
        fault = unsafe_start(batch.system, np.random.default_rng(0))
        findings.unsafe_start = fault and f"{name}: {fault}"
    return observations


def _take_random_steps(name: str, batch: Batch) -> tuple[Array, set[str]]:
    """Observations under random actions, and what the metrics would get wrong.

    A task without a time limit runs until an episode ends, or until the batch refuses it.
    """
    rng = np.random.default_rng(0)
    faults = set[str]()
    seen = [batch.reset(seed=[seed])[0] for seed in (2, 1, 0)]
    needs_ending = not batch.has_time_limit
    for step in itertools.count(1):
        observations, *_ = batch.step(rng.uniform(-1, 1, batch.action_space.shape))
        if not np.isfinite(observations).all():
            raise InputError(f"{name} gave an observation that is not finite, at step {step}")
        if step <= _STEPS:
            seen.append(observations)
        faults.update(batch.cautions())
        if batch.any_ended:
            needs_ending = False
            batch.reset_ended()
        if step >= _STEPS and not needs_ending:
            break
        if step == _MANY_STEPS:
            message = f"{name} sets no max_episode_steps, so this check waits for an episode to end"
            warnings.warn(message, Caution, stacklevel=1)
    return np.concatenate(seen), faults


def _bypass(name: str, batch: GymBatch) -> str | None:
    """How the environment's wrappers would get round an override, or None if they would not."""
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
