"""A quick trial run of an environment, which finds what would spoil training."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...inputs import Caution, InputError
from ..compiled.backup import KEY as STORED_BACKUP
from ..compiled.system import CompiledSystem, backup_of
from ..guarantee import NOT_ROBUST, UNGATED, Guarantee, model_and_guarantee, small_margins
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


@dataclasses.dataclass(frozen=True)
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
    cautions: tuple[str, ...] = ()
    is_simulator: bool = False
    no_backup: str | None = None
    """Why a velocity task takes no override."""
    guarantee: Guarantee | None = None
    """That of an override with the default settings."""
    has_errors: bool = False
    beyond_control: str | None = None
    """Why its robust model refuses those bounds."""
    resumes_exactly: bool = True
    modules: tuple[str, ...] = ()
    """Where the classes of a Gymnasium environment and its wrappers are."""

    def guarantee_with(self, settings: Mapping[str, Any]) -> Guarantee | None:
        """That of an override with these settings."""
        if not settings["gated"]:
            return UNGATED
        return NOT_ROBUST if self.has_errors and not settings["robust"] else self.guarantee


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
    findings = _try(name, parameters, batch)
    try:
        system = batch.system_for_override()
    except InputError as error:
        system = batch.system
        findings = dataclasses.replace(findings, no_backup=str(error))
    if system is None or system.error_bounds is None:
        exact = {k: v for k, v in findings.parameters.items() if k != UNCERTAINTY or v != "none"}
        findings = dataclasses.replace(findings, parameters=exact)
    elif not isinstance(batch, GymBatch):
        spelled_out = {UNCERTAINTY: system.error_bounds.written(system.names())}
        findings = dataclasses.replace(findings, parameters=findings.parameters | spelled_out)
    if system is None:
        return findings
    if obstacle := system.why_no_backup():
        return dataclasses.replace(findings, no_backup=obstacle)
    if (backup := backup_of(system)) and not isinstance(batch, GymBatch):
        stored = {STORED_BACKUP: backup.model_dump()}
        findings = dataclasses.replace(findings, parameters=findings.parameters | stored)
    if backup and backup.gain and findings.unsafe_start:
        # Only an override needs the derived controller, so other learners are not warned.
        findings = dataclasses.replace(findings, no_backup=findings.unsafe_start, unsafe_start=None)
    return _with_guarantee(name, system, findings)


def _with_guarantee(name: str, system: System, findings: Findings) -> Findings:
    if isinstance(system, Simulator):
        findings = dataclasses.replace(findings, has_barrier=True, is_simulator=True)
    if warning := small_margins(system, name):
        findings = dataclasses.replace(findings, cautions=(*findings.cautions, str(warning)))
    findings = dataclasses.replace(findings, has_errors=system.error_bounds is not None)
    try:
        return dataclasses.replace(findings, guarantee=model_and_guarantee(system, name)[1])
    except ValueError as error:
        return dataclasses.replace(findings, beyond_control=f"{name}: {error}")


def _try(name: str, parameters: dict[str, Any], batch: Batch) -> Findings:
    system = batch.system
    if isinstance(system, CompiledSystem) and builtin_name(name):
        model = system.parameters
        batch.reset(seed=[0])
        values = model.model_dump(exclude=set(type(model).model_computed_fields))
        limit = {key: value for key, value in parameters.items() if key == TIME_LIMIT}
        return Findings(values | limit, True, batch.spaces)

    observations, messages = _try_out(name, batch)
    has_backup = system and not system.why_no_backup()
    start = unsafe_start(system, np.random.default_rng(0)) if system and has_backup else None
    findings = Findings(
        parameters,
        bool(system),
        batch.spaces,
        batch.cost_names or (),
        start and f"{name}: {start}",
        cautions=tuple(messages),
    )
    if scale := odd_scale(observations):
        findings = dataclasses.replace(findings, odd_scale=f"{name}: {scale}")
    if not isinstance(batch, GymBatch):
        plain = bool | int | float | str
        defaults = {k: v for k, v in parameter_defaults(name).items() if isinstance(v, plain)}
        return dataclasses.replace(findings, parameters=defaults | parameters)

    messages += [wrapper_normaliser_warning(name)] if batch.normalisers() else []
    if not repeats_from_seed(batch.make):
        messages.append(
            f"{name} gave two different episodes for one seed, so a seed will not repeat a run: "
            "draw its random numbers from self.np_random, after super().reset(seed=seed)"
        )
    classes = [*map(type, layers(batch.envs[0])), *([type(system)] if system else [])]
    return dataclasses.replace(
        findings,
        cautions=tuple(messages),
        bypass=_bypass(name, batch) if system else None,
        resumes_exactly=bool(batch.get_state()),
        modules=tuple(kind.__module__ for kind in classes),
    )


def _try_out(name: str, batch: Batch) -> tuple[Array, list[str]]:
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
        seen += [observations] * (step <= _STEPS)
        faults.update(batch.misreported())
        if batch.any_ended:
            needs_ending = False
            batch.reset_ended()
        if step >= _STEPS and not needs_ending:
            break
        if step == _MANY_STEPS:
            message = f"{name} sets no max_episode_steps, so this check waits for an episode to end"
            warnings.warn(message, Caution, stacklevel=1)
    rows = np.concatenate(seen)
    if not isinstance(batch, GymBatch) and is_too_coarse(rows):
        faults.add("an observation is too far from 0 for the precision of float32: use `observe`")
    return rows, [f"{name}: {fault}" for fault in sorted(faults)]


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
