"""A quick trial run of an environment, which finds what would spoil training."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...inputs import Caution, InputError, SafetyWarning
from ..compiled.system import CompiledSystem
from ..enclosure.choosing import model_and_limitation
from ..registry import parameter_defaults
from ..simulator.system import Simulator, not_settled
from ..system import ROUNDING, Array, System
from ..uncertainty import KEY as UNCERTAINTY
from .approval import BypassError
from .batches import Batch, make_batch, spaces_of
from .gym_batch import GymBatch, layers
from .gym_env import TIME_LIMIT, builtin_name
from .spaces import Spaces
from .velocity_batch import VelocityBatch

_STEPS, _MANY_STEPS, _STARTS = 300, 10_000, 256
_LARGE, _SMALL = 30.0, 0.003


@dataclasses.dataclass(frozen=True)
class Findings:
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
    limitation: Warning | None = None
    """Where an override's guarantee falls short."""
    beyond_control: str | None = None
    """Why its robust model refuses those bounds."""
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
    findings, system = _try(name, parameters, batch), batch.system
    if isinstance(batch, VelocityBatch):
        findings = _of_velocity_task(batch, findings)
    if isinstance(batch.system, Simulator):
        found = None if batch.system._promises else SafetyWarning(not_settled(name))
        findings = dataclasses.replace(
            findings, has_barrier=True, is_simulator=True, limitation=found
        )
    if system is None or system.error_bounds is None:
        exact = {k: v for k, v in findings.parameters.items() if k != UNCERTAINTY or v != "none"}
        return dataclasses.replace(findings, parameters=exact)
    if not isinstance(batch, GymBatch):
        spelled_out = {UNCERTAINTY: system.error_bounds.written(system.names())}
        findings = dataclasses.replace(findings, parameters=findings.parameters | spelled_out)
    try:
        _, short = model_and_limitation(system, name)
    except ValueError as error:
        return dataclasses.replace(findings, beyond_control=f"{name}: {error}")
    return dataclasses.replace(findings, limitation=short)


def _of_velocity_task(batch: VelocityBatch, findings: Findings) -> Findings:
    try:
        batch.require_approval()
    except InputError as error:
        return dataclasses.replace(findings, no_backup=str(error))
    return findings


def _try(name: str, parameters: dict[str, Any], batch: Batch) -> Findings:
    system = batch.system
    if isinstance(system, CompiledSystem) and builtin_name(name):
        model = system.parameters
        batch.reset(seed=[0])
        values = model.model_dump(exclude=set(type(model).model_computed_fields))
        limit = {key: value for key, value in parameters.items() if key == TIME_LIMIT}
        return Findings(values | limit, True, spaces_of(batch))

    observations = _try_out(name, batch)
    start = unsafe_start(system, np.random.default_rng(0)) if system else None
    findings = Findings(
        parameters,
        bool(system),
        spaces_of(batch),
        batch.cost_names or (),
        start and f"{name}: {start}",
    )
    if scale := odd_scale(observations):
        findings = dataclasses.replace(findings, odd_scale=f"{name}: {scale}")
    if not isinstance(batch, GymBatch):
        plain = bool | int | float | str
        defaults = {k: v for k, v in parameter_defaults(name).items() if isinstance(v, plain)}
        return dataclasses.replace(findings, parameters=defaults | parameters)

    cautions = [own_normaliser(name)] if batch.normalisers() else []
    classes = [*map(type, layers(batch.envs[0])), *([type(system)] if system else [])]
    return dataclasses.replace(
        findings,
        cautions=tuple(cautions),
        bypass=_bypass(name, batch) if system else None,
        resumes_exactly=bool(batch.get_state()),
        modules=tuple(kind.__module__ for kind in classes),
    )


def _try_out(name: str, batch: Batch) -> Array:
    """Observations under random actions. A task without a time limit runs until an episode ends,
    or until the batch refuses it."""
    rng = np.random.default_rng(0)
    seen = [batch.reset(seed=[seed])[0] for seed in (2, 1, 0)]
    needs_ending = isinstance(batch, GymBatch) and not batch.has_time_limit
    for step in itertools.count(1):
        observations, *_ = batch.step(rng.uniform(-1, 1, batch.action_space.shape))
        if not np.isfinite(observations).all():
            raise InputError(f"{name} gave an observation that is not finite, at step {step}")
        seen += [observations] * (step <= _STEPS)
        if batch.any_ended:
            needs_ending = False
            batch.reset_ended()
        if step >= _STEPS and not needs_ending:
            break
        if step == _MANY_STEPS:
            message = f"{name} sets no max_episode_steps, so this check waits for an episode to end"
            warnings.warn(message, Caution, stacklevel=1)
    return np.concatenate(seen)


def _bypass(name: str, batch: GymBatch) -> str | None:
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


def unsafe_start(system: System, rng: np.random.Generator) -> str | None:
    """What is wrong, if some episodes start outside the safe set."""
    states = np.array([system.start(rng)[: system.state_size] for _ in range(_STARTS)], np.float64)
    barriers = np.where(np.isfinite(states).all(axis=1), system.barrier(states), np.nan)
    if not (outside := ~(barriers >= -ROUNDING)).any():
        return None
    return (
        f"start must give states with h ≥ 0, and gave h < 0 in {outside.sum()} of {_STARTS} draws, "
        f"such as h = {barriers[outside][0]:.3g} at {states[outside][0].round(4).tolist()}"
    )


def odd_scale(observations: Array) -> str | None:
    """Advice, if rows of observations would saturate a tanh network or hardly move it."""
    observations = observations.astype(np.float64)
    size, spread = np.sqrt(np.mean(observations**2, axis=0)).max(), observations.std(axis=0).max()
    if size > _LARGE:
        found = f"are as large as {size:.2g}"
    elif 0 < spread < _SMALL:
        found = f"vary by only {spread:.1g}"
    else:
        return None
    return (
        f"observations {found}, and the networks learn best from order 1: "
        "set normalise_observations: true"
    )


def own_normaliser(name: str) -> str:
    return (
        f"{name} normalises its observations with a wrapper such as NormalizeObservation. A new "
        "copy of the environment lacks its statistics, so a loaded policy would misread it: "
        "leave the wrapper out, and set normalise_observations: true"
    )
