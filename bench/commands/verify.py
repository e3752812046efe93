"""`barrierbench verify`: look for a counterexample, and say what was found."""

import contextlib
import dataclasses
import functools
import shlex
import warnings
from typing import Any

import numpy as np

from ...algos.overrides import make_override
from ...algos.settings import OverrideSettings
from ...common.inputs import InputError, SafetyWarning, brief
from ...envs.adapters.batches import make_batch, names_system
from ...envs.adapters.gym_env import builtin_name
from ...envs.adapters.starts import unsafe_start
from ...envs.compiled_system import CompiledSystem, backup_of
from ...envs.guarantee import claimed_guarantee
from ...envs.margin_scale import require_visible_violations
from ...envs.registry import build_system, parameter_defaults
from ...envs.safe_sets.enclosure.fitting import kept_share
from ...envs.simulator.system import Simulator
from ...envs.system import Array, System, episode_length
from ...envs.uncertainty import Uncertainty
from ...experiments.schema import command_layer
from ...experiments.user_code import find_modules_in
from ...verification.adversary import attack_with_errors
from ...verification.falsify import OF_EPISODES, Budget, Evidence, falsify
from ...verification.look_ahead import find_failure
from ...verification.short_search import refutation
from ..terminal import say, show_table

_SAMPLES = 20_000
_MORE_EPISODES = 4
"""With errors, there is a row for each way of choosing them."""


def verify(
    name: str,
    assignments: list[str],
    states: int,
    episodes: int,
    seed: int,
    state: str | None,
    error_scale: float,
) -> bool:
    """Returns whether the barrier survived."""
    find_modules_in()
    layer = command_layer(assignments)
    values = layer.shared | layer.sections | layer.axes
    name_of_system = builtin_name(name) or name
    if not names_system(name):
        if state is not None or error_scale != 1 or not episodes:
            raise InputError(
                "for a simulator, verify needs episodes, and takes no --state or --error-scale"
            )
        return _verify_simulator(name, values, states, episodes, seed)
    is_parameter = "robust" in parameter_defaults(name_of_system)
    asked = {key: values.pop(key) for key in values.keys() & {"robust"} if not is_parameter}
    system = build_system(name_of_system, values)
    robust = OverrideSettings.parse(asked).robust
    bounds = system.error_bounds
    if (asked or error_scale != 1) and not (bounds and episodes and state is None):
        raise InputError("robust and --error-scale need episodes, and --set uncertainty=…")
    _describe_guarantee(system, name, robust, seed)
    # `run` refuses such parameters. Here the point is to see what they break.
    assumptions = system.broken_assumptions() if isinstance(system, CompiledSystem) else []
    for assumption in assumptions:
        say(f"Broken assumption: {assumption}.")

    if state is None:
        # Parameters that break an assumption may leave no safe start, which is said above.
        if not assumptions:
            require_visible_violations(system)
            if problem := unsafe_start(system, np.random.default_rng(seed)):
                say(f"Counterexample: {problem}.")
                return False
        budget = Budget(states, episodes, episode_length(system))
        evidence = falsify(system, budget, seed, functools.partial(_samples, system))
        # Whatever makes an override refuse the system must show here too.
        if not evidence.broken and (fault := refutation(system)):
            evidence.worst[fault.promise] = fault.value, fault.state
        if bounds and episodes and not evidence.broken:
            actual = dataclasses.replace(bounds.scaled(error_scale), delay=bounds.delay)
            budget = budget._replace(episodes=_MORE_EPISODES * episodes)
            _attack_behind_bf_line(system, actual, robust, budget, seed, evidence)
        say(
            f"Tried {evidence.states:,} states with h ≥ 0, {evidence.near_boundary:,} of them with "
            f"h < 0.001, and {evidence.episode_steps:,} steps of adversarial episodes."
        )
    else:
        evidence = _replay(system, state)
    rows = (
        (promise, f"{value:.3g}", "BROKEN" if promise in evidence.broken else "held")
        for promise, (value, _) in evidence.worst.items()
    )
    show_table(name, ("Check", "Worst value", "Result"), rows)

    options = [word for assignment in assignments for word in ("--set", assignment)]
    command = ["barrierbench", "verify", name, *options]
    for promise in evidence.broken:
        found = ",".join(map(repr, evidence.worst[promise][1].tolist()))
        again = [f"--states={states}", f"--episodes={episodes}", f"--seed={seed}"]
        again += [f"--error-scale={error_scale}"] * (error_scale != 1)
        say(f"Counterexample to “{promise}”, at the state {found}. Replay it with")
        flags = again if promise in OF_EPISODES else [f"--state={found}"]
        say(f"  {shlex.join(command + flags)}")
    if evidence.broken:
        return False
    if assumptions:
        raise InputError(f"no counterexample was found, but {assumptions[0]}")
    say("No counterexample found. This is evidence, not proof.")
    return True


def _samples(system: System, rng: np.random.Generator, count: int) -> Array:
    """Enough for some to be safe, however few states were asked for."""
    return system.sample(rng, max(count, 1000))


def _attack_behind_bf_line(
    system: System, actual: Uncertainty, robust: bool, budget: Budget, seed: int, evidence: Evidence
) -> None:
    """That override takes hostile controls as far as the constraint allows."""
    samples = np.asarray(system.sample(np.random.default_rng(seed), _SAMPLES), np.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        override = make_override("bf-line", system, robust=robust, require_guarantee=False)
        if override.is_robust and override.guarantee.steps:
            # A finite guarantee claims no more than this of an episode that starts under it.
            budget = budget._replace(steps=min(budget.steps, override.guarantee.steps))
        attack_with_errors(system, actual, override.on_actions, samples, budget, seed, evidence)


def _verify_simulator(
    name: str, values: dict[str, Any], states: int, episodes: int, seed: int
) -> bool:
    with contextlib.closing(make_batch(name, 1, values)) as batch:
        if not isinstance(simulator := batch.system_for_override(), Simulator):
            raise InputError(f"{name} is not a System, and does not look ahead: see LookAhead")
        tried, failure = find_failure(simulator, states, episodes, seed)
    say(f"Ran the backup policy from {tried:,} states of adversarial episodes.")
    if failure is None:
        say("No counterexample found. This is evidence, not proof.")
        return True
    saved = ",".join(map(repr, simulator.saved(failure.state).tolist()))
    say(
        f"Counterexample: the margin falls to {failure.margin:.3g} after {failure.steps} steps of "
        f"the backup policy, and the look-ahead has {simulator.rules.steps}. The same command "
        f"finds it again. `save` gave this state:\n{saved}"
    )
    return False


def _describe_guarantee(system: System, name: str, is_robust: bool, seed: int) -> None:
    model, guarantee = claimed_guarantee(system, name, is_robust)
    if warning := guarantee.warning():
        say(f"warning: {warning}.")
    if backup := backup_of(system):
        say("\n".join(backup.lines(system.names())))
    if model:
        samples = np.asarray(system.sample(np.random.default_rng(seed), _SAMPLES), np.float64)
        if len(safe := samples[system.barrier(samples) >= 0]):
            share = f"{kept_share(model, safe):.1%} of {len(safe):,} sampled states with h ≥ 0"
            length = f"{model.guaranteed_steps} steps" if model.guaranteed_steps else "ever"
            say(f"The robust model keeps {share}, and its guarantee holds for {length}.")


def _replay(system: System, text: str) -> Evidence:
    try:
        states = np.array([[float(part) for part in text.split(",")]]).reshape(1, system.state_size)
    except ValueError:
        wanted = f"{system.state_size} numbers with commas between them"
        raise InputError(f"--state takes {wanted}, got {brief(text)}") from None
    barrier = system.barrier(states)[0]
    evidence = Evidence(states=1)
    if not barrier >= 0:
        raise InputError(f"h = {barrier:.6g} at this state, and a barrier promises nothing below 0")
    say(f"h = {barrier:.6g}, ũ = {system.evasive(states)[0].tolist()}")
    evidence.examine(system, states)
    return evidence
