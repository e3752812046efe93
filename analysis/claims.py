"""The paper's claims, each with a rule that turns our numbers into a verdict.

A rule is a list of margins. Each is a function of means over seeds, and is positive if its part of
the claim is true. The verdict comes from their confidence intervals, so a difference that the seeds
cannot resolve decides nothing.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..envs.system import Array
from .frames import final_window
from .intervals import CONFIDENCE, interval
from .names import BASELINES, CONSTRAINED, PAPER_OVERRIDES, shown
from .records import FAILED
from .results import Results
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


class Margin(NamedTuple):
    of: tuple[int, ...]
    """The places of the methods that it compares."""
    function: Callable[..., Array]


Rule = Callable[[int], list[Margin]]
"""Gives the margins for this many methods. The claim is about the first."""


def _highest(count: int) -> list[Margin]:
    return [Margin((0, other), np.subtract) for other in range(1, count)]


def _lowest(count: int) -> list[Margin]:
    return [Margin((other, 0), np.subtract) for other in range(1, count)]


def _nearly_as_high(first: Array, second: Array) -> Array:
    return first - second + CLOSE * np.abs(second)


def _comparable(count: int) -> list[Margin]:
    return [Margin((0, 1), _nearly_as_high)]


def _far_lower(count: int) -> list[Margin]:
    return [Margin((0, 1), lambda first, second: -_nearly_as_high(first, second))]


def _alike(count: int) -> list[Margin]:
    return [Margin(pair, _nearly_as_high) for pair in itertools.permutations(range(count), 2)]


def _failing(count: int) -> list[Margin]:
    return [Margin((0, 1), lambda first, trpo: trpo - (1 - FAILING) * np.abs(trpo) - first)]


def _all_many(count: int) -> list[Margin]:
    # Counts are whole, so half an episode turns "or more" into a strict inequality.
    return [Margin((place,), lambda mean: mean - MANY_UNSAFE + 0.5) for place in range(count)]


class Claim(NamedTuple):
    statement: str
    rule: str
    systems: tuple[str, ...]
    judge: Callable[[Results, str], tuple[str, str]]
    """Gives our numbers and the verdict, for one environment."""


def _runs(frame: pd.DataFrame, results: Results, env: str, method: str) -> pd.DataFrame:
    return frame[(frame.env == env) & (frame.algorithm == results.label_of(env, method))]


def _decide(samples: dict[str, pd.Series], rule: Rule, enough: bool) -> tuple[str, str]:
    """Our numbers as text, and the verdict. The samples are indexed by seed, which pairs them."""
    values = [sample.dropna().sort_index().to_numpy(float) for sample in samples.values()]
    numbers = ", ".join(
        f"{name} {number(seeds.mean()) if len(seeds) else 'missing'}"
        for name, seeds in zip(samples, values, strict=True)
    )
    if not enough or min(map(len, values)) < MIN_SEEDS:
        return numbers, UNDECIDED
    margins = rule(len(values))

    def intervals(confidence: float) -> list[tuple[float, float]]:
        return [interval([values[at] for at in m.of], m.function, confidence) for m in margins]

    if all(low > 0 for low, _ in intervals(CONFIDENCE)):
        return numbers, HOLDS
    # Any one margin can refute the claim, so they share the chance of an error (Bonferroni).
    if any(high < 0 for _, high in intervals(1 - (1 - CONFIDENCE) / len(margins))):
        return numbers, FAILS
    return numbers, UNDECIDED


def _compare(
    metric: str, methods: Sequence[str], rule: Rule
) -> Callable[[Results, str], tuple[str, str]]:
    def judge(results: Results, env: str) -> tuple[str, str]:
        runs = {shown(m): _runs(results.finished, results, env, m) for m in methods}
        full_length = all((seeds.env_steps >= PAPER_STEPS).all() for seeds in runs.values())
        samples = {name: seeds.set_index("seed")[metric] for name, seeds in runs.items()}
        is_enough = full_length or metric == "time_epoch"
        if metric == "unsafe_episodes":
            # The unsafe episodes of a seed that did not finish would be left out.
            planned = [_runs(results.summary, results, env, method) for method in methods]
            is_enough = is_enough and all(seeds.finished.all() for seeds in planned)
        return _decide(samples, rule, is_enough)

    return judge


def _never_unsafe(results: Results, env: str) -> tuple[str, str]:
    """Every run counts, finished or not, and under any label: one unsafe episode is too many."""
    runs = results.summary[
        (results.summary.env == env) & results.summary.method.isin(PAPER_OVERRIDES)
    ]
    unsafe = runs.unsafe_episodes.sum()
    numbers = f"{unsafe:,.0f} unsafe episodes in {runs.env_steps.sum():,.0f} steps"
    if unsafe:
        return numbers, FAILS
    has_all = set(runs[runs.finished].method) == set(PAPER_OVERRIDES)
    # The epoch in which a trial fails is not recorded, so nobody knows that it was safe.
    if not has_all or (runs.status == FAILED).any():
        return numbers, UNDECIDED
    return numbers, HOLDS


def _usl_degrades(results: Results, env: str) -> tuple[str, str]:
    runs = _runs(results.finished, results, env, "usl")
    before = pd.Series(dtype=float)
    if len(runs):
        epochs = _runs(results.metrics, results, env, "usl")
        burn_in = epochs.epoch[epochs.time_correction == 0].max()
        window = epochs.epoch.between(burn_in - final_window(runs.epochs.iloc[0]) + 1, burn_in)
        before = epochs[window & epochs.seed.isin(runs.seed)].groupby("seed")[_REWARD].mean()
    samples = {"final": runs.set_index("seed")[_REWARD], "end of burn-in": before}
    full_length = bool((runs.env_steps >= PAPER_STEPS).all())
    return _decide(samples, _far_lower, full_length)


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
        f"{PAPER_STEPS:,} steps a seed. It holds if each of its comparisons is met across the "
        "whole 95% t-interval, paired by seed. It does not hold if one is missed across the whole "
        "interval, which is then widened for their number. Anything else is too little data."
    )
    data = pd.DataFrame(rows, columns=["claim", "env", "rule", "numbers", "verdict"])
    return Table("The paper's claims", data, text_frame(header, rows), note)


def is_papers_grid(results: Results) -> bool:
    """Whether one of the paper's environments has all eight of its methods."""
    return bool(_papers_cells(results))


def why_no_claims(results: Results) -> str:
    """For the paper's grid with too few seeds, the line that stands in place of the claims."""
    planned = results.trials.groupby(["env", "algorithm"]).size()
    seeds = max((planned[cell] for cell in _papers_cells(results)), default=MIN_SEEDS)
    if seeds >= MIN_SEEDS:
        return ""
    return (
        f"Judging the paper's claims takes {MIN_SEEDS} seeds or more, and this has {seeds}: "
        "run `make reproduce`."
    )


def _papers_cells(results: Results) -> list[tuple[str, str | None]]:
    envs = [env for system in _BOTH for env in results.envs_of(system)]
    methods = *BASELINES, *PAPER_OVERRIDES
    grids = ([(env, results.label_of(env, method)) for method in methods] for env in envs)
    return [cell for grid in grids if all(label for _, label in grid) for cell in grid]
