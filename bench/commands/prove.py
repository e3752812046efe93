"""`barrierbench prove`: say what was proved, refuted or left."""

import dataclasses
import importlib.util
import shlex
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

from ...common.inputs import InputError, slug
from ...envs.adapters.gym_env import builtin_name
from ...envs.compiled.backup import Backup
from ...envs.compiled_system import backup_of
from ...envs.guarantee import claimed_guarantee
from ...envs.margin_scale import require_visible_violations
from ...envs.registry import build_system
from ...envs.safe_sets.derived.certificate import certify
from ...envs.system import System
from ...envs.systems.velocity.tasks import task_name
from ...envs.tracing.comparison import require_agreement
from ...envs.tracing.traced import Traced
from ...experiments.schema import command_layer
from ...experiments.user_code import find_modules_in
from ...verification.falsify import OF_EPISODES, Counterexample
from ...verification.notes import Notes
from ...verification.short_search import refutation
from ..terminal import say, show_table

if TYPE_CHECKING:
    from ...verification.proof.counterexamples import Refuted
    from ...verification.proof.prover import Verdict

PROVED, REFUTED, UNDECIDED = 0, 1, 3


def prove(name: str, assignments: list[str], seconds: float, smt: Path | None) -> int:
    """Tries to prove a system's barrier, and returns the exit status.

    Args:
        name: A built-in system, or module:attribute.
        assignments: The `--set` flags, with the system's parameters.
        seconds: When to give up.
        smt: A folder into which to write each goal as SMT-LIB.
    """
    if not all(map(importlib.util.find_spec, ("z3", "mpmath"))):
        raise InputError("proofs need an SMT solver: pip install 'barrierbench[prove]'")
    from ...verification.proof import prover, solver

    find_modules_in()
    if task_name(name):
        raise InputError(f"{name} has only a simulator, and no equations to prove. Try verify")
    layer = command_layer(assignments)
    system = build_system(builtin_name(name) or name, layer.shared | layer.sections | layer.axes)
    if system.error_bounds:
        raise InputError("prove covers the exact model only: leave out uncertainty, or use verify")
    obstacle = system.why_no_backup()
    if obstacle:
        raise InputError(obstacle)
    Traced(system)  # Refuses a NumPy system before any time goes into trying it.
    require_visible_violations(system)
    # A proof reads `step`, and would miss a plant that departs from it.
    found = Notes(system).unless_passed("search", lambda: refutation(system))
    if found and not smt:
        return _say_found(found, system, name, assignments)
    backup = backup_of(system)
    if backup:
        if smt:
            raise InputError(f"{name} has a certificate, and no goals for --smt to write")
        return _say_certified(system, backup, name)
    if smt:
        smt.mkdir(parents=True, exist_ok=True)
        if any(smt.glob("*.smt2")):
            raise InputError(f"{smt} holds the files of another proof: name a new folder")
    say(f"Proving {name} with {solver.version()}, for at most {seconds:g} s.")
    result = prover.prove(system, seconds, _say_progress)
    if smt:
        _write_goals(result.verdicts, smt)
    if result.refuted:
        _say_refuted(result.refuted, system, name, assignments)
        return REFUTED
    if found:
        return _say_found(found, system, name, assignments)
    _show_verdicts(name, result.verdicts)
    if not result.is_proved:
        left = "; ".join(
            verdict.obligation.name for verdict in result.verdicts if not verdict.is_proved
        )
        say(f"Undecided: {left}. No counterexample was found either.")
        return UNDECIDED
    _say_proved(system, name, result.assumptions)
    return PROVED


def _show_verdicts(name: str, verdicts: list["Verdict"]) -> None:
    rows = []
    for verdict in verdicts:
        obligation = verdict.obligation
        outcome = "proved" if verdict.is_proved else "UNDECIDED"
        rows.append((obligation.name, outcome, f"{verdict.seconds:.1f}", obligation.remark))
    show_table(name, ("Obligation", "Result", "Seconds", "Remark"), rows)


def _say_certified(system: System, backup: Backup, name: str) -> int:
    """Checks a derived backup's certificate again, and returns the exit status.

    A rollout into a certified set is a barrier as it is built, so no solver is needed.
    """
    traced = Traced(system)
    require_agreement(traced, ("evasive", "step", "margin", "barrier"))
    certificate = certify(traced, backup)
    say("\n".join(backup.lines(system.names())))
    if not certificate.holds_for(backup):
        say("Undecided: that set could not be certified again.")
        return UNDECIDED
    say(
        "Certified with affine enclosures, rounding included: a step of the backup controller "
        f"takes the ellipsoid into {certificate.growth:.6f} times itself, and the margin in it is "
        f"at least {certificate.lowest_margin:.4g}. A state has h ≥ 0 only if that controller "
        "takes it there with no negative margin on the way."
    )
    _say_proved(system, name, traced.assumptions())
    return PROVED


def _say_progress(verdict: "Verdict") -> None:
    outcome = "proved" if verdict.is_proved else "open"
    say(f"  {verdict.obligation.name}: {outcome} after {verdict.seconds:.1f} s")


def _say_proved(system: System, name: str, assumptions: list[str]) -> None:
    _, guarantee = claimed_guarantee(system, name)
    guarantee = dataclasses.replace(guarantee.assuming(*assumptions), is_proved=True)
    say("Proved for every state with h ≥ 0. Behind the gate, the safe set is forward invariant:")
    say(f"{guarantee.statement()}. It was assumed that:")
    say(";\n".join(f"  {assumption}" for assumption in guarantee.all_assumptions()) + ".")


def _say_found(found: Counterexample, system: System, name: str, assignments: list[str]) -> int:
    numbers = list(map(repr, found.state.tolist()))
    say(f"Refuted: “{found.promise}” fails by {-found.value:.3g}. {found.remedy}.")
    _show_state(system, numbers)
    if found.promise not in OF_EPISODES:
        _say_replay(name, assignments, numbers)
    return REFUTED


def _show_state(system: System, numbers: list[str]) -> None:
    show_table("The state", ("Coordinate", "Value"), zip(system.names(), numbers, strict=True))


def _say_replay(name: str, assignments: list[str], numbers: list[str]) -> None:
    options = [word for assignment in assignments for word in ("--set", assignment)]
    command = ["barrierbench", "verify", name, *options, f"--state={','.join(numbers)}"]
    say(f"Replay it with\n  {shlex.join(command)}")


def _say_refuted(found: "Refuted", system: System, name: str, assignments: list[str]) -> None:
    numbers = [_exact_text(coordinate) for coordinate in found.state]
    say(f"Refuted: “{found.promise}” fails at a state with h ≥ 0, where {found.how}.")
    _show_state(system, numbers)
    if found.is_tiny:
        say(
            "That is less than the gate forgives for rounding. Look for a threshold that stands "
            "for an exact test, such as abs(speed) < 1e-15 for speed == 0, or for a limit that is "
            "rounded differently in two places."
        )
    if not found.is_exact:
        _say_replay(name, assignments, numbers)


def _exact_text(number: float | Fraction) -> str:
    """Returns a decimal if that is exact, and else a fraction."""
    decimal = repr(float(number))
    if isinstance(number, float) or Fraction(decimal) == number:
        return decimal
    return str(number)


def _write_goals(verdicts: list["Verdict"], folder: Path) -> None:
    count = 0
    for verdict in verdicts:
        name = verdict.obligation.name
        total = len(verdict.queries)
        for number, query in enumerate(verdict.queries, 1):
            status = "unsat" if query.holds else "unknown"
            head = f"; {name}: goal {number} of {total}. It holds if this is unsat.\n"
            text = f"{head}(set-info :status {status})\n{query.script()[0]}(check-sat)\n"
            stem = slug(name.replace("ũ", "backup"))
            (folder / f"{stem}-{number:02}.smt2").write_text(text, "utf-8")
        count += total
    say(f"Wrote {count} goals to {folder}.")
