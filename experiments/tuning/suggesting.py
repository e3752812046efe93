"""New candidates, from Optuna's tree-structured Parzen estimator."""

import warnings
from typing import Any

import optuna

from ...algos.seeding import seed_for
from .search import Candidate
from .spaces import Space

_MOST_DRAWS = 20
"""A candidate is drawn again while it equals an earlier one. A few choices may have no other."""


def suggest(space: Space, best_first: list[Candidate], count: int, seed: int) -> list[Candidate]:
    """Returns new candidates, which follow from the order of the earlier ones alone.

    Args:
        space: The algorithm's ranges.
        best_first: Its candidates so far, with the best first. Without any, the new are random.
        count: How many to suggest.
        seed: The seed of the search.
    """
    distributions = {key: _distribution(space, key) for key in space.ranges}
    study = _new_study(seed_for(seed, f"{space.label} after {len(best_first)} candidates"))

    # Optuna minimises the rank, which puts reward and cost into one number.
    rank_of = {candidate.number: rank for rank, candidate in enumerate(best_first)}
    for candidate in sorted(best_first, key=lambda candidate: candidate.number):
        point = {key: _to_optuna(space, key, value) for key, value in candidate.values.items()}
        trial = optuna.trial.create_trial(
            params=point, distributions=distributions, value=rank_of[candidate.number]
        )
        study.add_trial(trial)

    taken = [candidate.values for candidate in best_first]
    suggested = []
    for _ in range(count):
        for _ in range(_MOST_DRAWS):
            point = study.ask(distributions).params
            values = {key: _from_optuna(space, key, point[key]) for key in space.ranges}
            if values not in taken:
                break
        taken.append(values)
        suggested.append(Candidate(space.label, number=len(taken), values=values))
    return suggested


def _new_study(seed: int) -> Any:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        # With `constant_liar`, the candidates of one round keep away from each other.
        sampler = optuna.samplers.TPESampler(n_startup_trials=2, constant_liar=True, seed=seed)
    return optuna.create_study(direction="minimize", sampler=sampler)


def _distribution(space: Space, key: str) -> Any:
    kind, values = space.ranges[key]
    if kind == "choice":
        # Optuna chooses a position in the list, since a value may be one that it cannot store.
        return optuna.distributions.CategoricalDistribution(range(len(values)))
    low, high = values
    is_logarithmic = kind == "log_uniform"
    if key in space.whole:
        return optuna.distributions.IntDistribution(int(low), int(high), log=is_logarithmic)
    return optuna.distributions.FloatDistribution(low, high, log=is_logarithmic)


def _to_optuna(space: Space, key: str, value: Any) -> Any:
    kind, values = space.ranges[key]
    return values.index(value) if kind == "choice" else value


def _from_optuna(space: Space, key: str, drawn: Any) -> Any:
    searched = space.ranges[key]
    if searched.kind == "choice":
        return searched.values[drawn]
    if key in space.whole:
        return drawn
    return searched.rounded(drawn)
