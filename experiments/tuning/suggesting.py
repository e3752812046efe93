"""New candidates, from Optuna's tree-structured Parzen estimator."""

import warnings
from typing import Any

import optuna
from optuna import distributions

from ...algos.seeding import seed_for
from .search import Candidate
from .spaces import Space

_MOST_DRAWS = 20
"""For a candidate unlike all others. A few choices may have no more to give."""


def suggest(space: Space, best_first: list[Candidate], count: int, seed: int) -> list[Candidate]:
    """The next candidates follow from the order of the earlier ones alone. The first are random."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    ranges = {key: _distribution(space, key) for key in space.ranges}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        sampler = optuna.samplers.TPESampler(
            n_startup_trials=2,
            constant_liar=True,
            seed=seed_for(seed, f"{space.label} after {len(best_first)} candidates"),
        )
    study = optuna.create_study(direction="minimize", sampler=sampler)
    for rank, candidate in sorted(enumerate(best_first), key=lambda pair: pair[1].number):
        point = {key: _coordinate(space, key, value) for key, value in candidate.values.items()}
        study.add_trial(optuna.trial.create_trial(params=point, distributions=ranges, value=rank))

    candidates = list(best_first)
    for number in range(len(candidates) + 1, len(candidates) + count + 1):
        for _ in range(_MOST_DRAWS):
            point = study.ask(ranges).params
            values = {key: _value(space, key, point[key]) for key in ranges}
            if all(values != earlier.values for earlier in candidates):
                break
        candidates.append(Candidate(space.label, number, values))
    return candidates[len(best_first) :]


def _distribution(space: Space, key: str) -> Any:
    kind, values = space.ranges[key]
    if kind == "choice":
        return distributions.CategoricalDistribution(range(len(values)))
    if key in space.whole:
        return distributions.IntDistribution(*map(int, values), log=kind == "log_uniform")
    return distributions.FloatDistribution(*values, log=kind == "log_uniform")


def _coordinate(space: Space, key: str, value: Any) -> Any:
    kind, values = space.ranges[key]
    return values.index(value) if kind == "choice" else value


def _value(space: Space, key: str, coordinate: Any) -> Any:
    kind, values = space.ranges[key]
    if kind == "choice":
        return values[coordinate]
    if key in space.whole:
        return coordinate
    return space.ranges[key].rounded(coordinate)
