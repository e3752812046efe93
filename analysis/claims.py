"""The paper's claims, each with a rule that turns our numbers into a verdict.

A rule is a list of margins. Each is a function of means over seeds, and is positive if its part of
the claim is true. The verdict comes from their confidence intervals, so a difference that the seeds
cannot resolve decides nothing.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..envs.system import Array
from .frames import final_window
from .intervals import CONFIDENCE, interval
from .names import BASELINES, CONSTRAINED, PAPER_OVERRIDES, shown
from .records import FAILED
from .results import Results, rows_of_cell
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

_FIXED_WING = ("fixed-wing",)
_CAR = ("car",)
_BOTH = _FIXED_WING + _CAR
_REWARD = "episode_reward"


class Margin(NamedTuple):
    """One part of a claim, which is true where its function is positive."""

    methods: tuple[int, ...]
    """The positions, among the claim's methods, of those whose means the function takes."""
    function: Callable[..., Array]


Rule = Callable[[int], list[Margin]]
"""Gives the margins for this many methods. The claim is about the first method."""


def _highest(count: int) -> list[Margin]:
    """The first method's mean is above every other's."""
    return [Margin((0, other), np.subtract) for other in range(1, count)]


def _lowest(count: int) -> list[Margin]:
    """The first method's mean is below every other's."""
    return [Margin((other, 0), np.subtract) for other in range(1, count)]


def _nearly_as_high(first: Array, second: Array) -> Array:
    """Returns a positive number if the first is less than the share `CLOSE` below the second."""
    return first - second + CLOSE * np.abs(second)


def _comparable(count: int) -> list[Margin]:
    """The first method's mean is nearly as high as the second's, or higher."""
    return [Margin((0, 1), _nearly_as_high)]


def _far_lower(count: int) -> list[Margin]:
    """The first method's mean is not nearly as high as the second's."""
    return [Margin((0, 1), lambda first, second: -_nearly_as_high(first, second))]


def _alike(count: int) -> list[Margin]:
    """Each method's mean is nearly as high as every other's."""
    return [Margin(pair, _nearly_as_high) for pair in itertools.permutations(range(count), 2)]


def _failing(count: int) -> list[Margin]:
    """The first method's mean is below the share `FAILING` of the second's, which is TRPO."""
    return [Margin((0, 1), lambda first, trpo: trpo - (1 - FAILING) * np.abs(trpo) - first)]


def _all_many(count: int) -> list[Margin]:
    """Each method's mean is `MANY_UNSAFE` or more."""
    # Counts are whole, so half an episode turns "or more" into a strict inequality.
    return [Margin((method,), lambda mean: mean - MANY_UNSAFE + 0.5) for method in range(count)]


class Judgement(NamedTuple):
    """What our results say of one claim on one environment."""

    numbers: str
    verdict: str


Judge = Callable[[Results, str], Judgement]
"""Judges a claim on the environment with this label."""


class Claim(NamedTuple):
    statement: str
    rule: str
    """The rule in words."""
    systems: tuple[str, ...]
    """The systems for which the paper makes the claim."""
    judge: Judge


def _judgement(samples: dict[str, pd.Series], rule: Rule, has_enough_training: bool) -> Judgement:
    """Applies a rule to each method's values.

    Args:
        samples: The values of each method, by its name. Their index is the seed, which pairs them.
        rule: What is claimed of their means.
        has_enough_training: Without it, the claim stays undecided.
    """
    values = [sample.dropna().sort_index().to_numpy(float) for sample in samples.values()]
    means = [number(seeds.mean()) if len(seeds) else "missing" for seeds in values]
    numbers = ", ".join(f"{name} {mean}" for name, mean in zip(samples, means, strict=True))
    if not has_enough_training or min(map(len, values)) < MIN_SEEDS:
        return Judgement(numbers, UNDECIDED)

    margins = rule(len(values))
    if all(low > 0 for low, _ in _intervals(margins, values, CONFIDENCE)):
        return Judgement(numbers, HOLDS)
    # Any one margin can refute the claim, so they share the chance of an error (Bonferroni).
    stricter_confidence = 1 - (1 - CONFIDENCE) / len(margins)
    if any(high < 0 for _, high in _intervals(margins, values, stricter_confidence)):
        return Judgement(numbers, FAILS)
    return Judgement(numbers, UNDECIDED)


def _intervals(
    margins: list[Margin], values: list[Array], confidence: float
) -> Iterator[tuple[float, float]]:
    for margin in margins:
        samples = [values[method] for method in margin.methods]
        yield interval(samples, margin.function, confidence)


def _compare(metric: str, methods: Sequence[str], rule: Rule) -> Judge:
    """Returns the judge that applies a rule to these methods' final values of a metric."""

    def judge(results: Results, env: str) -> Judgement:
        samples = {}
        has_enough_training = True
        for method in methods:
            planned = rows_of_cell(results.summary, env, results.label_of(env, method))
            finished = planned[planned.finished]
            samples[shown(method)] = finished.set_index("seed")[metric]
            # An epoch takes as long in a short run as in a long one.
            if metric != "time_epoch" and not (finished.env_steps >= PAPER_STEPS).all():
                has_enough_training = False
            # The unsafe episodes of a seed that did not finish would be left out.
            if metric == "unsafe_episodes" and len(finished) < len(planned):
                has_enough_training = False
        return _judgement(samples, rule, has_enough_training)

    return judge


def _never_unsafe(results: Results, env: str) -> Judgement:
    """Judges by every trial of the three overrides, finished or not, and under any label."""
    summary = results.summary
    trials = summary[(summary.env == env) & summary.method.isin(PAPER_OVERRIDES)]
    unsafe = trials.unsafe_episodes.sum()
    numbers = f"{unsafe:,.0f} unsafe episodes in {trials.env_steps.sum():,.0f} steps"
    if unsafe:
        return Judgement(numbers, FAILS)
    has_all_three = set(trials[trials.finished].method) == set(PAPER_OVERRIDES)
    # The epoch in which a trial fails is not recorded, so nobody knows that it was safe.
    if not has_all_three or (trials.status == FAILED).any():
        return Judgement(numbers, UNDECIDED)
    return Judgement(numbers, HOLDS)


def _usl_degrades(results: Results, env: str) -> Judgement:
    """Judges by USL's final reward, against its reward just before it began to correct actions."""
    label = results.label_of(env, "usl")
    trials = rows_of_cell(results.finished, env, label)
    before = pd.Series(dtype=float)
    if len(trials):
        epochs = rows_of_cell(results.metrics, env, label)
        # During its burn-in, USL spends no time on correcting.
        last = epochs.epoch[epochs.time_correction == 0].max()
        first = last - final_window(trials.epochs.iloc[0]) + 1
        end_of_burn_in = epochs[epochs.epoch.between(first, last) & epochs.seed.isin(trials.seed)]
        before = end_of_burn_in.groupby("seed")[_REWARD].mean()
    samples = {"final": trials.set_index("seed")[_REWARD], "end of burn-in": before}
    has_enough_training = bool((trials.env_steps >= PAPER_STEPS).all())
    return _judgement(samples, _far_lower, has_enough_training)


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
    Claim(
        "LAG fails the task",
        f"final reward below {FAILING:.0%} of TRPO's",
        _FIXED_WING,
        _compare(_REWARD, ("lag", "trpo"), _failing),
    ),
    Claim(
        "CPO fails the task",
        f"final reward below {FAILING:.0%} of TRPO's",
        _FIXED_WING,
        _compare(_REWARD, ("cpo", "trpo"), _failing),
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
    """Returns a row for each claim and each environment that it is about."""
    rows = []
    for claim in CLAIMS:
        for system in claim.systems:
            envs = results.envs_of(system)
            if not envs:
                rows.append([claim.statement, system, claim.rule, "not run", UNDECIDED])
            for env in envs:
                numbers, verdict = claim.judge(results, env)
                rows.append([claim.statement, env, claim.rule, numbers, verdict])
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
    """Returns whether one of the paper's environments has all eight of its methods."""
    return bool(_papers_cells(results))


def why_no_claims(results: Results) -> str:
    """Returns the line that replaces the claims if the paper's grid has too few seeds, or ""."""
    cells = _papers_cells(results)
    if not cells:
        return ""
    seeds = max(len(rows_of_cell(results.trials, env, label)) for env, label in cells)
    if seeds >= MIN_SEEDS:
        return ""
    return (
        f"Judging the paper's claims takes {MIN_SEEDS} seeds or more, and this has {seeds}: "
        "run `make reproduce`."
    )


def _papers_cells(results: Results) -> list[tuple[str, str | None]]:
    """Returns the labels of the paper's cells, on each environment that has all eight."""
    cells = []
    for system in _BOTH:
        for env in results.envs_of(system):
            labels = [results.label_of(env, method) for method in (*BASELINES, *PAPER_OVERRIDES)]
            if None not in labels:
                cells += [(env, label) for label in labels]
    return cells
