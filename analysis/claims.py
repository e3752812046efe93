"""The paper's claims, each with a rule that turns our numbers into a verdict.

A rule is a function of means over seeds that is positive when the claim is true. The verdict comes
from its bootstrap interval, so a difference that the seeds cannot resolve decides nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..envs.system import Array
from .intervals import interval
from .names import BASELINES, CONSTRAINED, PAPER_OVERRIDES, shown
from .results import Results, final_window
from .writing import Table, number, text_frame

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "too little data"

MIN_SEEDS = 3
PAPER_STEPS = 6_000_000
"""The paper's claims are about the end of training, which shorter runs say nothing of."""
CLOSE = 0.1
"""Rewards within this share of each other are comparable."""
FAILING = 0.5
"""A method fails a task below this share of TRPO's reward."""
MANY_UNSAFE = 10_000

_FIXED_WING, _CAR = ("fixed-wing",), ("car",)
_BOTH = _FIXED_WING + _CAR
_REWARD = "episode_reward"


def _highest(first: Array, *others: Array) -> Array:
    return first - np.max(others, axis=0)


def _lowest(first: Array, *others: Array) -> Array:
    return np.min(others, axis=0) - first


def _comparable(first: Array, second: Array) -> Array:
    return first - second + CLOSE * np.abs(second)


def _alike(*means: Array) -> Array:
    return _comparable(np.min(means, axis=0), np.max(means, axis=0))


def _failing(first: Array, trpo: Array) -> Array:
    return trpo - (1 - FAILING) * np.abs(trpo) - first


def _all_many(*means: Array) -> Array:
    # Counts are whole, so half an episode turns "or more" into a strict inequality.
    return np.min(means, axis=0) - MANY_UNSAFE + 0.5


class Claim(NamedTuple):
    statement: str
    rule: str
    systems: tuple[str, ...]
    judge: Callable[[Results, str], tuple[str, str]]
    """Gives our numbers and the verdict, for one environment."""


def _runs(frame: pd.DataFrame, results: Results, env: str, method: str) -> pd.DataFrame:
    return frame[(frame.env == env) & (frame.algorithm == results.label_of(env, method))]


def _decide(
    samples: dict[str, pd.Series], margin: Callable[..., Array], enough: bool
) -> tuple[str, str]:
    values = [sample.dropna().to_numpy(float) for sample in samples.values()]
    numbers = ", ".join(
        f"{name} {number(seeds.mean()) if len(seeds) else 'missing'}"
        for name, seeds in zip(samples, values, strict=True)
    )
    if not enough or min(map(len, values)) < MIN_SEEDS:
        return numbers, UNDECIDED
    low, high = interval(values, margin)
    return numbers, HOLDS if low > 0 else FAILS if high <= 0 else UNDECIDED


def _compare(
    metric: str, methods: Sequence[str], margin: Callable[..., Array]
) -> Callable[[Results, str], tuple[str, str]]:
    def judge(results: Results, env: str) -> tuple[str, str]:
        runs = {shown(m): _runs(results.finished, results, env, m) for m in methods}
        full_length = all((seeds.env_steps >= PAPER_STEPS).all() for seeds in runs.values())
        samples = {name: seeds[metric] for name, seeds in runs.items()}
        return _decide(samples, margin, full_length or metric == "time_epoch")

    return judge


def _never_unsafe(results: Results, env: str) -> tuple[str, str]:
    """Every run counts, finished or not, and under any label: one unsafe episode is too many."""
    runs = results.summary[
        (results.summary.env == env) & results.summary.method.isin(PAPER_OVERRIDES)
    ]
    unsafe = runs.unsafe_episodes.sum()
    numbers = f"{unsafe:,.0f} unsafe episodes in {runs.env_steps.sum():,.0f} steps"
    complete = set(runs[runs.finished].method) == set(PAPER_OVERRIDES)
    return numbers, FAILS if unsafe else HOLDS if complete else UNDECIDED


def _usl_degrades(results: Results, env: str) -> tuple[str, str]:
    runs, before = _runs(results.finished, results, env, "usl"), pd.Series(dtype=float)
    if len(runs):
        epochs = _runs(results.metrics, results, env, "usl")
        burn_in = epochs.epoch[epochs.time_correction == 0].max()
        window = epochs.epoch.between(burn_in - final_window(runs.epochs.iloc[0]) + 1, burn_in)
        before = epochs[window & epochs.seed.isin(runs.seed)].groupby("seed")[_REWARD].mean()
    samples = {"final": runs[_REWARD], "end of burn-in": before}
    full_length = bool((runs.env_steps >= PAPER_STEPS).all())
    return _decide(samples, lambda final, early: -_comparable(final, early), full_length)


_NEAR = f"final reward at most {CLOSE:.0%} below"
CLAIMS = [
    Claim("Overrides have no unsafe episode", "none in any run of the three", _BOTH, _never_unsafe),
    Claim(
        "BF Lag beats every constrained baseline",
        "highest final reward",
        _BOTH,
        _compare(_REWARD, ("bf-lag", *CONSTRAINED), _highest),
    ),
    Claim(
        "BF Lag is comparable to TRPO",
        f"{_NEAR} TRPO's",
        _BOTH,
        _compare(_REWARD, ("bf-lag", "trpo"), _comparable),
    ),
    Claim(
        "TRPO has the highest reward",
        "highest final reward of the baselines and BF Lag",
        _FIXED_WING,
        _compare(_REWARD, (*BASELINES, "bf-lag"), _highest),
    ),
    Claim(
        f"Every baseline has {MANY_UNSAFE:,} unsafe episodes or more",
        "total over training",
        _FIXED_WING,
        _compare("unsafe_episodes", BASELINES, _all_many),
    ),
    *(
        Claim(
            f"{shown(method)} fails the task",
            f"final reward below {FAILING:.0%} of TRPO's",
            _FIXED_WING,
            _compare(_REWARD, (method, "trpo"), _failing),
        )
        for method in ("lag", "cpo")
    ),
    Claim(
        "USL degrades after burn-in",
        f"final reward over {CLOSE:.0%} below that of as many epochs at the end of burn-in",
        _FIXED_WING,
        _usl_degrades,
    ),
    Claim(
        "The three overrides are alike",
        f"lowest {_NEAR} the highest",
        _FIXED_WING,
        _compare(_REWARD, PAPER_OVERRIDES, _alike),
    ),
    Claim(
        "BF Single overrides least",
        "lowest final share of overridden steps",
        _FIXED_WING,
        _compare("override_rate", PAPER_OVERRIDES, _lowest),
    ),
    Claim(
        "BF Single's actions vary least",
        "lowest final standard deviation of the applied action",
        _FIXED_WING,
        _compare("action_std", PAPER_OVERRIDES, _lowest),
    ),
    Claim(
        "BF Lag stays nearer the nominal than BF Single",
        "lower final distance on overridden steps",
        _BOTH,
        _compare("override_distance", ("bf-lag", "bf-single"), _lowest),
    ),
    Claim(
        "BF Lag beats BF Single",
        "higher final reward",
        _CAR,
        _compare(_REWARD, ("bf-lag", "bf-single"), _highest),
    ),
    Claim(
        "BF Single matches TRPO",
        f"{_NEAR} TRPO's",
        _CAR,
        _compare(_REWARD, ("bf-single", "trpo"), _comparable),
    ),
    Claim(
        "TRPO has the fewest unsafe episodes of the baselines",
        "lowest total over training",
        _CAR,
        _compare("unsafe_episodes", BASELINES, _lowest),
    ),
    Claim(
        "BF Single trains faster than BF Lag",
        "fewer seconds per epoch",
        _BOTH,
        _compare("time_epoch", ("bf-single", "bf-lag"), _lowest),
    ),
]


def claims_table(results: Results) -> Table:
    rows = []
    for claim in CLAIMS:
        for system in claim.systems:
            verdicts = {env: claim.judge(results, env) for env in results.envs_of(system)}
            for env, verdict in (verdicts or {system: ("not run", UNDECIDED)}).items():
                rows.append([claim.statement, env, claim.rule, *verdict])
    header = ["Claim", "Environment", "Rule", "Our numbers", "Verdict"]
    note = (
        f"A comparison needs {MIN_SEEDS} finished seeds of each method and, except for time, "
        f"{PAPER_STEPS:,} steps a seed. It holds if its rule is met across the whole 95% bootstrap "
        "interval over seeds, and does not hold if it is missed across the whole interval. "
        "Anything else is too little data."
    )
    data = pd.DataFrame(rows, columns=["claim", "env", "rule", "numbers", "verdict"])
    return Table("The paper's claims", data, text_frame(header, rows), note)
