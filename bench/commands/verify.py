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
    """Searches for a counterexample to a barrier, and returns whether the barrier survived.

    Args:
        name: A built-in system, module:attribute, or a simulator's name.
        assignments: The `--set` flags, with the system's parameters and perhaps `robust`.
        states: How many safe states to try.
        episodes: How many adversarial episodes to run.
        seed: The seed of the search.
        state: One state to replay instead, with commas between its numbers.
        error_scale: The true errors over the declared ones.
    """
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
    override_values = {}
    # `robust` is the override's, unless the system has a parameter of that name.
    if "robust" in values and "robust" not in parameter_defaults(name_of_system):
        override_values["robust"] = values.pop("robust")
    system = build_system(name_of_system, values)
    robust = OverrideSettings.parse(override_values).robust
    bounds = system.error_bounds
    has_episodes_with_errors = bounds and episodes and state is None
    if (override_values or error_scale != 1) and not has_episodes_with_errors:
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
            problem = unsafe_start(system, np.random.default_rng(seed))
            if problem:
                say(f"Counterexample: {problem}.")
                return False
        budget = Budget(states, episodes, episode_length(system))
        evidence = _search(system, budget, seed, robust, error_scale)
    else:
        evidence = _replay(system, state)
    _show_checks(name, evidence)

    search_flags = [f"--states={states}", f"--episodes={episodes}", f"--seed={seed}"]
    if error_scale != 1:
        search_flags.append(f"--error-scale={error_scale}")
    _say_counterexamples(name, assignments, search_flags, evidence)
    if evidence.broken:
        return False
    if assumptions:
        raise InputError(f"no counterexample was found, but {assumptions[0]}")
    say("No counterexample found. This is evidence, not proof.")
    return True


def _search(
    system: System, budget: Budget, seed: int, robust: bool, error_scale: float
) -> Evidence:
    """Tries states and episodes, and then, if the system declares errors, episodes with those."""
    evidence = falsify(system, budget, seed, functools.partial(_samples, system))
    if not evidence.broken:
        # Whatever makes an override refuse the system must show here too.
        fault = refutation(system)
        if fault:
            evidence.worst[fault.promise] = fault.value, fault.state
    bounds = system.error_bounds
    if bounds and budget.episodes and not evidence.broken:
        actual = dataclasses.replace(bounds.scaled(error_scale), delay=bounds.delay)
        budget = budget._replace(episodes=_MORE_EPISODES * budget.episodes)
        _attack_behind_bf_line(system, actual, robust, budget, seed, evidence)
    say(
        f"Tried {evidence.states:,} states with h ≥ 0, {evidence.near_boundary:,} of them with "
        f"h < 0.001, and {evidence.episode_steps:,} steps of adversarial episodes."
    )
    return evidence


def _show_checks(name: str, evidence: Evidence) -> None:
    rows = []
    for promise, (value, _) in evidence.worst.items():
        outcome = "BROKEN" if promise in evidence.broken else "held"
        rows.append((promise, f"{value:.3g}", outcome))
    show_table(name, ("Check", "Worst value", "Result"), rows)


def _say_counterexamples(
    name: str, assignments: list[str], search_flags: list[str], evidence: Evidence
) -> None:
    """Gives each counterexample's state, and the command that finds it again."""
    options = [word for assignment in assignments for word in ("--set", assignment)]
    command = ["barrierbench", "verify", name, *options]
    for promise in evidence.broken:
        _, state = evidence.worst[promise]
        numbers = ",".join(map(repr, state.tolist()))
        say(f"Counterexample to “{promise}”, at the state {numbers}. Replay it with")
        # One state cannot show what went wrong over an episode.
        flags = search_flags if promise in OF_EPISODES else [f"--state={numbers}"]
        say(f"  {shlex.join(command + flags)}")


def _samples(system: System, rng: np.random.Generator, count: int) -> Array:
    """Draws enough states for some to be safe, however few were asked for."""
    return system.sample(rng, max(count, 1000))


def _attack_behind_bf_line(
    system: System, actual: Uncertainty, robust: bool, budget: Budget, seed: int, evidence: Evidence
) -> None:
    """Attacks behind BF Line, which takes hostile controls as far as the constraint allows."""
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
    """Returns whether a simulator's backup policy stayed safe from every state that was tried."""
    with contextlib.closing(make_batch(name, 1, values)) as batch:
        simulator = batch.system_for_override()
        if not isinstance(simulator, Simulator):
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
    warning = guarantee.warning()
    if warning:
        say(f"warning: {warning}.")
    backup = backup_of(system)
    if backup:
        say("\n".join(backup.lines(system.names())))
    if model:
        samples = np.asarray(system.sample(np.random.default_rng(seed), _SAMPLES), np.float64)
        safe = samples[system.barrier(samples) >= 0]
        if len(safe):
            share = f"{kept_share(model, safe):.1%} of {len(safe):,} sampled states with h ≥ 0"
            length = f"{model.guaranteed_steps} steps" if model.guaranteed_steps else "ever"
            say(f"The robust model keeps {share}, and its guarantee holds for {length}.")


def _replay(system: System, text: str) -> Evidence:
    """Checks the barrier's promises at the one state that `--state` gives."""
    try:
        numbers = [float(part) for part in text.split(",")]
        states = np.array(numbers).reshape(1, system.state_size)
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
