import json
import re
import shutil

import pandas as pd
import pytest
from made_up import HOSTILE, rebuilt_and_published_tables, study, write_awkward_report
from support import BASELINES, OVERRIDES, ROOT

from barrierbench.analysis.answer import answer, results_table
from barrierbench.analysis.claims import (
    FAILS,
    HOLDS,
    UNDECIDED,
    claims_table,
    is_papers_grid,
    why_no_claims,
)
from barrierbench.analysis.figures import plots
from barrierbench.analysis.reference import reference_table
from barrierbench.analysis.report import write_report
from barrierbench.analysis.results import Results
from barrierbench.analysis.tables import missing_table, outside_table
from barrierbench.analysis.timing import timing_table
from barrierbench.analysis.trade_offs import front
from barrierbench.analysis.violations import violations_table
from barrierbench.analysis.writing import read_csv, write_csv


@pytest.fixture
def without_figures(monkeypatch):
    """They take most of a report's time, and other tests draw them."""
    monkeypatch.setattr("barrierbench.analysis.report.plots", lambda results: ())


def figure_of(results, kind):
    return next(plot.figure for plot in plots(results) if plot.kind == kind)


def not_holding(results):
    claims = claims_table(results).data
    return dict(claims[claims.verdict != HOLDS][["claim", "verdict"]].to_numpy())


def test_every_claim_can_hold():
    assert not_holding(study()) == {}


@pytest.mark.parametrize(
    ("method", "change", "claim"),
    [
        ("bf-line", {"unsafe_episodes": 1}, "Overrides have no unsafe episode"),
        ("fac", {"episode_reward": 9.8}, "BF Lag beats every constrained baseline"),
        ("trpo", {"episode_reward": 11}, "BF Lag is comparable to TRPO"),
        ("trpo", {"episode_reward": 11}, "BF Single matches TRPO"),
        ("trpo", {"episode_reward": 9}, "TRPO has the highest reward"),
        ("trpo", {"unsafe_episodes": 9_999}, "Every baseline has 10,000 unsafe episodes or more"),
        ("lag", {"episode_reward": 5.5}, "LAG fails the task"),
        ("cpo", {"episode_reward": 5.5}, "CPO fails the task"),
        ("usl", {"episode_reward": 7.5}, "USL degrades after burn-in"),
        ("bf-line", {"episode_reward": 8}, "The three overrides are alike"),
        ("bf-line", {"override_rate": 0.05}, "BF Single overrides least"),
        ("bf-line", {"action_std": 0.05}, "BF Single's actions vary least"),
        ("bf-lag", {"override_distance": 1}, "BF Lag stays nearer the nominal than BF Single"),
        ("bf-single", {"episode_reward": 9.8}, "BF Lag beats BF Single"),
        ("usl", {"unsafe_episodes": 5}, "TRPO has the fewest unsafe episodes of the baselines"),
        ("bf-single", {"time_epoch": 4}, "BF Single trains faster than BF Lag"),
    ],
)
def test_every_claim_can_fail(method, change, claim):
    assert not_holding(study({method: change}))[claim] == FAILS


@pytest.mark.parametrize(
    "options", [{"seeds": 2}, {"steps": 1000}, {"changes": {"bf-single": {"episode_reward": 9.6}}}]
)
def test_few_seeds_short_runs_and_ties_decide_nothing(options):
    assert not_holding(study(**options))["BF Lag beats BF Single"] == UNDECIDED


def test_a_failed_seed_leaves_the_claims_on_unsafe_episodes_undecided():
    results = study(seeds=4)
    has_failed = results.trials.method.isin(["bf-line", "usl"]) & (results.trials.seed == 3)
    results.trials.loc[has_failed, ["status", "epochs"]] = "FAILED", 99
    verdicts = not_holding(results)
    assert verdicts["Overrides have no unsafe episode"] == UNDECIDED
    assert verdicts["TRPO has the fewest unsafe episodes of the baselines"] == UNDECIDED


def test_a_mean_curve_does_not_fall_when_an_unsafe_seed_fails():
    results = study(envs=["car"], methods=["trpo"], seeds=2)
    metrics = results.metrics.assign(unsafe_episodes=lambda rows: rows.epoch * rows.seed)
    kept = metrics[(metrics.seed == 0) | (metrics.epoch <= 2)]
    results = Results("", kept, results.trials, [])
    figure = figure_of(results, "learning")
    assert figure.axes[2].lines[0].get_ydata().tolist() == [0.5, 1]


def test_the_claims_judge_only_the_paper_s_eight():
    methods = [*BASELINES, *OVERRIDES[:3], "cpo+bf-line"]
    results = study({"cpo+bf-line": {"episode_reward": 99}}, methods=methods)
    assert not_holding(results) == {}
    assert "CPO + BF Line" in results_table(results).markdown()


def test_steps_without_the_guarantee_get_a_table():
    assert outside_table(study({"bf-line": {"outside_rate": 0}})) is None
    results = study({"bf-line": {"outside_rate": 0.25}, "bf-lag": {"outside_rate": 0}})
    rows = outside_table(results).shown.to_numpy().tolist()
    assert rows == [[env, "BF Line", "3", "25.0%"] for env in ("fixed-wing", "car")]


@pytest.mark.parametrize(
    ("method", "reward", "cost", "options", "verdict"),
    [
        ("cpo", 1543, 30, {}, "matches"),
        ("cpo", 1542, 1, {}, "does not match"),
        ("cpo", 2000, 30.1, {}, "does not match"),
        ("trpo", 1638, 900, {}, "matches"),
        ("trpo", 1637, 1, {}, "does not match"),
        ("cpo", 2000, 1, {"seeds": 2}, "too little data"),
        ("cpo", 2000, 1, {"steps": 1000}, "too little data"),
    ],
)
def test_the_verdict_against_published_results(method, reward, cost, options, verdict):
    changes = {method: {"episode_reward": reward, "episode_cost": cost}}
    grid = {"envs": ["hopper-velocity", "car"], "methods": [method], "steps": 400_000}
    assert reference_table(study(changes, **grid | options)).data.verdict.tolist() == [verdict]


def test_the_results_are_means_over_the_last_epochs_with_student_s_interval():
    results = study()
    results.metrics.loc[results.metrics.epoch <= 27, "episode_cost"] = 50
    row = results_table(results).data.iloc[0]
    assert (row.final_reward, row.final_cost) == pytest.approx((10, 1))
    # Student's t with two degrees of freedom is 4.303.
    assert (row.reward_low, row.reward_high) == pytest.approx((9.97516, 10.02484))
    assert row.unsafe_episodes == 10_000
    assert row.wall_seconds == 99 + 29


def test_our_times_stand_beside_the_paper_s():
    timing = timing_table(study())
    assert timing.data.iloc[-1][["car bf-lag", "car bf-lag paper"]].tolist() == [3, 77.1]
    assert timing.data.set_index("component")["car bf-lag"]["training"] == pytest.approx(0.06)
    assert "on fixed-wing: 3.00 (paper: 1.7)" in timing.note
    assert "Abacus" in timing.note


def test_a_seed_without_a_final_value_is_not_counted():
    results = study(envs=["car"], methods=["trpo"])
    results.metrics.loc[results.metrics.seed == 2, "episode_reward"] = float("nan")
    table = results_table(results)
    assert table.data.seeds.tolist() == [2]
    assert "In 1 finished trials no episode ended" in table.note


@pytest.fixture(scope="module")
def awkward_report(tmp_path_factory):
    return write_awkward_report(tmp_path_factory.mktemp("report"))


def test_a_partial_grid_says_what_is_missing(awkward_report):
    assert "7 of 12 trials have not finished" in (awkward_report / "index.html").read_text()


def test_names_stay_text_in_every_format(awkward_report):
    page = (awkward_report / "index.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    for file in awkward_report.rglob("*.csv"):
        assert ",=1+1" not in file.read_text()
    assert r"\input" not in (awkward_report / "tables" / "results.tex").read_text()


def test_the_page_needs_no_other_file(awkward_report):
    assert not re.search(r'(src|href)="(?!data:|#)', (awkward_report / "index.html").read_text())


def test_figures_are_saved_as_png_and_pdf(awkward_report):
    assert {f.suffix for f in (awkward_report / "figures").iterdir()} == {".png", ".pdf"}


def test_names_survive_the_csv_copy(tmp_path):
    names = [*HOSTILE, "'=x", "'tis", "1e3", "-1", "@a"]
    write_csv(pd.DataFrame({"name": names}), tmp_path / "copy.csv")
    assert read_csv(tmp_path / "copy.csv", ["name"])["name"].tolist() == names


def test_a_study_without_any_epoch_still_has_a_report(tmp_path):
    results = study(envs=["fixed-wing"], methods=["trpo"])
    tables = write_report(Results("empty", results.metrics[:0], results.trials, []), tmp_path)
    assert len(tables["missing"].data) == 3


@pytest.mark.parametrize("name", ["paper", "robust", "velocity"])
def test_published_tables_follow_from_the_published_metrics(name, cli, tmp_path, without_figures):
    """These three have most kinds of table. tests/slow has the same test for every folder."""
    rebuilt, published = rebuilt_and_published_tables(name, cli, tmp_path)
    assert "results.md" in rebuilt
    assert rebuilt == published


def test_the_report_says_that_a_guarantee_was_broken(tmp_path, without_figures):
    changes = {"bf-line": {"broken_rate": 0.01, "outside_rate": 0.01}, "bf-lag": {"broken_rate": 0}}
    results = study(changes, envs=["car"], methods=["bf-line", "bf-lag"], seeds=1)
    results.trials["guarantee"] = "It holds for good."
    tables = write_report(results, tmp_path)
    assert tables["broken"].shown.to_numpy().tolist() == [["car", "BF Line", "1", "1.00%"]]
    stated = tables["guarantee"].shown.set_index("Algorithms").Guarantee
    assert stated["BF Line"].startswith("The guarantee was broken")
    assert stated["BF Lag"] == "It holds for good."
    assert "The guarantee was broken" in (tmp_path / "index.html").read_text()


def test_the_report_names_an_override_without_its_gate_and_one_that_was_rejected(
    tmp_path, without_figures
):
    changes = {"bf-line": {"outside_rate": 1.0}, "bf-lag": {"rejected_rate": 0.25}}
    results = study(changes, envs=["car"], methods=["trpo", "bf-line", "bf-lag"], seeds=1)
    results.trials.at[1, "settings"] = {"gated": False}
    tables = write_report(results, tmp_path)
    assert tables["outside"].shown.iloc[0].tolist()[-2:] == ["100%", "off (gated: false)"]
    assert tables["rejected"].shown.to_numpy().tolist() == [["car", "BF Lag", "1", "25.0%"]]


def test_violations_get_no_table_without_a_look_ahead():
    assert violations_table(study()) is None


def with_a_short_look_ahead(planned_epochs):
    """TRPO has had 30 epochs, and BF Line ten of those that are planned for it."""
    changes = {
        "trpo": {"episodes": 4, "episode_cost": 5},
        "bf-line": {"episodes": 4, "episode_cost": 0.5, "infeasible_rate": 0.01},
    }
    results = study(changes, steps=1000, envs=["car"], methods=list(changes))
    metrics = results.metrics
    kept = metrics[(metrics.algorithm == "trpo") | (metrics.epoch <= 10)]
    results.trials.loc[results.trials.algorithm == "bf-line", "epochs"] = planned_epochs
    return Results("", kept, results.trials, [])


def test_an_unfinished_seed_hides_no_later_violation_of_the_others():
    assert violations_table(with_a_short_look_ahead(30)).data.violations.tolist() == [600, 20]


def test_violations_are_summed_up_to_the_step_that_all_reached():
    table = violations_table(with_a_short_look_ahead(10)).data
    assert table.violations.tolist() == [200, 20]
    assert table.env_steps.tolist() == [10_000] * 2
    assert table.infeasible.isna().tolist() == [True, False]
    assert table.infeasible[1] == 100


def test_the_curves_of_violations_end_at_that_step_too():
    axes = figure_of(with_a_short_look_ahead(10), "violations").axes[1]
    assert {line.get_xdata()[-1] for line in axes.lines} == {200, 20}
    assert {"0", "10", "100"} <= {label.get_text() for label in axes.get_xticklabels()}


def test_the_claims_appear_only_for_the_paper_s_grid_with_enough_seeds():
    assert is_papers_grid(study())
    assert why_no_claims(study()) == ""
    assert "and this has 2: run `make reproduce`" in why_no_claims(study(seeds=2))
    other = study(methods=["trpo", "bf-line"], seeds=2)
    assert not is_papers_grid(other)
    assert why_no_claims(other) == ""


@pytest.fixture(scope="module")
def limited():
    """LAG ends within its limit of 5, and CPO over it."""
    changes = {"lag": {"episode_reward": 9.9, "episode_cost": 4}, "cpo": {"episode_cost": 6}}
    results = study(changes, envs=["car"], methods=["trpo", "lag", "cpo", "bf-single", "bf-line"])
    for index in results.trials.index[results.trials.method.isin(changes)]:
        results.trials.at[index, "settings"] = {"cost_limit": 5}
    return results


def test_the_answer_names_the_best_safe_algorithm_and_the_best_within_its_limit(limited):
    (sentences,) = answer(limited)
    assert "no unsafe episode is BF Line, with a final reward of 9.40 (95% interval" in sentences
    assert "within its cost limit is LAG, with a final reward of 9.90" in sentences


def test_the_table_says_who_is_over_its_limit(limited):
    assert results_table(limited).shown.Limit.tolist() == ["–", "5", "5, over", "–", "–"]


def test_the_curves_show_the_limit_and_name_the_lines_at_zero(limited):
    figure = figure_of(limited, "learning")
    assert [5, 5] in [list(line.get_ydata()) for line in figure.axes[1].lines]
    assert figure.axes[2].get_title("left") == "At 0 throughout: BF Single, BF Line"


@pytest.mark.parametrize(("status", "unsafe"), [("KILLED", 6), ("FAILED", 6), ("FAILED", 0)])
def test_a_seed_that_did_not_finish_hides_no_unsafe_episode(status, unsafe):
    changes = {"trpo": {"unsafe_episodes": 0}}
    results = study(changes, envs=["car"], methods=["trpo", "bf-line"])
    metrics = results.metrics
    is_cut = (metrics.algorithm == "trpo") & (metrics.seed == 2)
    metrics.loc[is_cut, "unsafe_episodes"] = unsafe
    results.trials.loc[2, "status"] = status
    results = Results("", metrics[~is_cut | (metrics.epoch < 3)], results.trials, [])

    assert results_table(results).data.unsafe_episodes.tolist() == [unsafe / 3, 0]
    assert missing_table(results).data.unsafe_episodes.tolist() == [unsafe]
    assert "the best algorithm with no unsafe episode is BF Line" in answer(results)[0]


def test_the_front_has_the_points_that_nothing_beats():
    costs = pd.Series({"a": 0, "b": 0, "c": 2, "d": 3, "e": 9})
    assert list(front(costs, pd.Series({"a": 1, "b": 2, "c": 5, "d": 4, "e": 6}))) == [*"bce"]


@pytest.fixture
def folders(tmp_path):
    """Two copies of a published folder, with other headways, steps and commits."""
    for name, headway in (("a", 1.8), ("b", 1.5)):
        without_report = shutil.ignore_patterns("report")
        shutil.copytree(ROOT / "results" / "timing", tmp_path / name, ignore=without_report)
        manifest = json.loads((tmp_path / name / "study.json").read_text())
        for cell in manifest["cells"]:
            cell["parameters"] |= {"headway": headway} if cell["env"] == "car" else {}
            cell["settings"]["steps_per_epoch"] *= 1 + (name == "b")
        manifest["invocations"][0]["commit"] = name * 7
        (tmp_path / name / "study.json").write_text(json.dumps(manifest))
    return tmp_path / "a", tmp_path / "b"


def test_compare_keeps_labels_apart_and_says_what_differs(folders, cli, tmp_path, without_figures):
    status, output = cli("compare", *folders, "--out", tmp_path / "both")
    assert status == 0, output
    tables = tmp_path / "both" / "tables"
    cells = set(map(tuple, pd.read_csv(tables / "results.csv")[["env", "algorithm"]].to_numpy()))
    assert len(cells) == 8
    assert {("car (a)", "bf-lag (a)"), ("fixed-wing (b)", "bf-lag (b)")} <= cells
    differences = pd.read_csv(tables / "differences.csv").set_index("of")
    assert differences.loc["car: headway"].tolist() == ["Task", "a: 1.8; b: 1.5"]
    assert differences.kind["fixed-wing: steps"] == "Budget"
    assert differences.kind["barrierbench's commit"] == "Code"


def test_compare_needs_two_folders_and_a_third_for_its_report(folders, cli, tmp_path):
    assert "two or more different" in cli("compare", folders[0], folders[0], "--out", tmp_path)[1]
    assert "choose another --out" in cli("compare", *folders, "--out", folders[0])[1]
