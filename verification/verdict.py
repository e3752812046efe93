"""Whether a filter may rest on a system, and what it then promises."""

import numpy as np

from ..common.inputs import InputError
from ..envs.adapters.starts import unsafe_start
from ..envs.compiled.batched import Batched
from ..envs.compiled_system import outside_debugger
from ..envs.guarantee import UNGATED, Guarantee, claimed_guarantee
from ..envs.margin_scale import HiddenConstraint, require_visible_violations
from ..envs.safe_sets.enclosure.choosing import robust_model_of
from ..envs.safe_sets.robust import RobustModel
from ..envs.simulator.system import Simulator
from ..envs.system import System, require_well_formed
from .falsify import Counterexample
from .notes import Notes
from .short_search import refutation


def tried_guarantee(
    system: System, *, robust: bool, gated: bool, require_guarantee: bool
) -> tuple[RobustModel | None, Guarantee]:
    """Returns the robust model that a filter works with, if any, and what the filter promises.

    The keywords are an override's settings. With `require_guarantee`, it raises unless the
    guarantee survives a short search and covers whole episodes.
    """
    if isinstance(system, Simulator):
        # It has no equations that could be wrong. Each step is checked against its look-ahead.
        model, guarantee = claimed_guarantee(system, "the environment")
        return model, guarantee if gated else UNGATED

    name = type(system).__name__
    require_well_formed(system)
    if obstacle := system.why_no_backup():
        raise InputError(obstacle)
    tried = outside_debugger(system)
    try:
        start_problem, found = _faults_of(tried, require_guarantee)
    except HiddenConstraint:
        raise
    except Exception as error:
        # The user's own code has failed at one of the search's states, or none of them was safe.
        cause = f"{name} could not be tried, since it raised {type(error).__name__}: {error}"
        untried = Guarantee(0, cause, remedy="Its functions must work at every state of an episode")
        if require_guarantee:
            raise refusal(f"{cause}. {untried.remedy}") from error
        model = robust_model_of(system) if robust else None
        return model, untried
    if start_problem:
        raise refusal(f"episodes of {name} would not be safe: {start_problem}")

    model, guarantee = claimed_guarantee(system, name, robust)
    # Our own robust models have their arguments and their tests. A user's has neither.
    if model and not isinstance(model, Batched) and not found:
        found = Notes(tried, model).unless_passed("errors", lambda: refutation(tried, model))
    if found:
        guarantee = Guarantee(0, f"{name} is refuted: {found}", remedy=found.remedy)
    elif not gated:
        guarantee = UNGATED
    if require_guarantee:
        require_whole_episodes(guarantee)
    return model, guarantee


def _faults_of(system: System, checks_starts: bool) -> tuple[str | None, Counterexample | None]:
    """Returns what is wrong with the system's starts, and else a state that refutes it."""
    notes = Notes(system)
    notes.unless_passed("scale", lambda: require_visible_violations(system))
    if checks_starts:
        rng = np.random.default_rng(0)
        problem = notes.unless_passed("starts", lambda: unsafe_start(system, rng))
        if problem:
            return problem, None
    return None, notes.unless_passed("search", lambda: refutation(system))


def require_whole_episodes(guarantee: Guarantee) -> None:
    """Raises unless the guarantee covers an episode, or the user has chosen to do without."""
    if not (guarantee.covers_an_episode or guarantee.is_waived):
        raise refusal(f"{guarantee.statement()}. {guarantee.remedy}")


def refusal(problem: str) -> InputError:
    return InputError(f"{problem}. To go on without that guarantee, set require_guarantee: false")
