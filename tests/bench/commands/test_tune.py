import dataclasses
import math
import shutil
import tarfile

import pandas as pd
import pytest
import yaml
from made_up import SEARCH, study
from records import made_up_rows
from support import ROOT, trained

from barrierbench.analysis.candidates import ranked
from barrierbench.analysis.records import Records
from barrierbench.bench.commands import tune
from barrierbench.bench.records.study import Study
from barrierbench.common.inputs import InputError
from barrierbench.experiments.expansion import load_experiment
from barrierbench.experiments.reading import read_yaml
from barrierbench.experiments.tuning.search import Search
from barrierbench.experiments.tuning.suggesting import suggest


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "search.yaml").write_text(SEARCH)
    return path


def made_up_training(folder, outcome):
    """Stands in for training. `outcome` gives a cell's metrics."""

    def train(experiment):
        study = Study.extended(folder, experiment)
        study.save()
        for trial in experiment.trials:
            rows = [row | outcome(trial.cell) for row in made_up_rows(1, trial.epochs)]
            Records(folder).add(trial.cell, trial.seed, {"rows": rows, "status": "FINISHED"})

    return train


def rewarding_the_rate(cell):
    """More reward for a higher learning rate, and a cost only on the environment `costly`."""
    reward = cell.settings.get("learning_rate", 0)
    return {"episode_reward": reward, "episode_cost": float(cell.env == "costly")}


def search_in(folder, text=SEARCH, train=None):
    """Searches with made-up training into `folder/out`, and returns the exit status."""
    (folder / "search.yaml").write_text(text)
    train = train or made_up_training(folder / "out", rewarding_the_rate)
    return tune.tune(Search.load(str(folder / "search.yaml")), folder / "out", train)


WITH_COSTLY = SEARCH.replace(
    "[double-integrator]", "[double-integrator, {name: double-integrator, label: costly}]"
)


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    """The output of a search that failed on two environments, and then succeeded on one."""
    folder = tmp_path_factory.mktemp("search")
    assert search_in(folder, WITH_COSTLY) == 1
    assert search_in(folder) == 0
    return folder / "out"


def test_only_the_file_s_environments_count(searched):
    assert set(pd.read_csv(searched / "candidates.csv").excess) == {0}


def test_the_best_file_has_the_final_seeds(searched):
    trials = load_experiment(str(searched / "best.yaml")).trials
    assert [trial.seed for trial in trials] == [0, 0, 0, 1, 1, 1]


def test_the_best_file_has_each_winner_s_values(searched):
    trials = load_experiment(str(searched / "best.yaml")).trials
    best = {trial.cell.algorithm: trial.cell.settings for trial in trials}
    highest = pd.read_csv(searched / "candidates.csv").groupby("algorithm").learning_rate.max()
    assert {label: best[label]["learning_rate"] for label in ("ppo-lag", "strict")} == dict(highest)


def test_a_search_without_a_winner_names_the_nearest_and_removes_the_best_file(
    searched, tmp_path, capsys
):
    shutil.copytree(searched, tmp_path / "out")
    assert search_in(tmp_path, WITH_COSTLY) == 1
    assert not (tmp_path / "out" / "best.yaml").exists()
    assert "keeps its cost limit. The nearest is strict #" in capsys.readouterr().out


def test_a_folder_keeps_to_the_ranges_that_it_began_with(searched):
    with pytest.raises(InputError, match="holds a search with other ranges"):
        search_in(searched.parent, SEARCH.replace("0.3]", "0.4]"))


def test_an_interrupted_search_ends_with_the_candidates_of_one_that_was_not(searched, tmp_path):
    def interrupt(experiment):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        search_in(tmp_path, WITH_COSTLY, interrupt)
    assert (tmp_path / "out" / "candidates.json").exists()
    search_in(tmp_path, WITH_COSTLY)
    resumed = (tmp_path / "out" / "candidates.json").read_text()
    assert resumed == (searched / "candidates.json").read_text()


@pytest.mark.parametrize(("discounted", "excess"), [(0.4, 0), (0.75, 0.25), (math.nan, 9.5)])
def test_fac_is_judged_by_its_discounted_cost_or_else_by_the_whole(discounted, excess):
    changes = {"fac": {"episode_cost": 10, "discounted_cost": discounted}}
    results = study(changes, envs=["car"], methods=["fac"])
    results.trials["settings"] = [{"cost_limit": 0.5}] * len(results.trials)
    assert ranked(results, ["fac"]).excess.tolist() == [excess]


@pytest.mark.usefixtures("embedded_ray")
def test_fac_measures_the_discounted_cost_of_episodes_that_span_epochs(tmp_path):
    """Every step costs 1, an episode has ten steps, and an epoch seven of each environment."""
    values = {"steps_per_epoch": 14, "num_envs": 2, "discount": 0.5}
    trained(tmp_path, "plugins:Toll-v0", "fac", epochs=2, **values)
    costs = trained(tmp_path, "plugins:Toll-v0", "fac", epochs=3, **values).discounted_cost
    assert costs.tolist() == pytest.approx([math.nan, 2 - 0.5**9, 2 - 0.5**9], nan_ok=True)


def test_a_search_of_the_last_release_goes_on_and_keeps_its_best_file(tmp_path):
    with tarfile.open(ROOT / "tests" / "fixtures" / "format-4.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    out = tmp_path / "format-4" / "tuned"
    search = Search.load(str(out.with_name("search.yaml")))
    assert tune.tune(search, out, lambda experiment: Study.extended(out, experiment)) == 0
    assert read_yaml(out / "best-2.yaml") == read_yaml(out / "best.yaml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.1, 0.3]", "[0.3, 0.1]", "clip_range: uniform needs two numbers, the lower first"),
        ("[0.1, 0.3]", "[0, 0.3]", "clip_range: must be greater than 0"),
        ("[1e-5, 1e-2]", "[0, 1]", "log_uniform needs positive ends"),
        ("[1, 2]}", f"{list(range(1, 102))}}}", "choice of 101 values is over the limit of 100"),
        ("[1, 2]}", "[1, 1]}", "two or more different values"),
        ("[50, 200]", "[50.5, 200]", "minibatch: must be a valid integer"),
        ("{uniform", "{unifrom", "a range is one of uniform"),
        ("clip_range", "clip_rang", "did you mean 'clip_range'"),
        ("learning_rate", "lerning_rate", "did you mean 'learning_rate'"),
        ("learning_rate", "concurrency", "no algorithm takes its value from there"),
        ("learning_rate", "override", "override cannot have a range"),
        ("[100]", "[1, 100]", "the seed 1 is also a final seed"),
        ("cost_limit: 500", "cost_limit: {uniform: [1, 9]}", "cost_limit cannot have a range"),
        ("cost_limit: 500", "cost_limit: [1, 9]", "sweeps a list of values"),
        ("candidates: 3", "candidate: 3", "tune: unknown key 'candidate'"),
        ("tune:", "#", "add a section such as tune"),
    ],
)
def test_a_bad_search_is_refused_before_training(old, new, message, cli, file, tmp_path):
    file.write_text(SEARCH.replace(old, new))
    status, output = cli("tune", file, "--out", tmp_path / "out")
    assert status == 2
    assert message in output
    assert not (tmp_path / "out").exists()


def test_run_points_to_tune(cli, file):
    assert "use `barrierbench tune`" in cli("run", file, "--dry-run")[1]


def test_the_order_is_reward_within_the_limit_then_nearness_then_failures():
    outcomes = {"far": (9, 8), "near": (1, 6), "poor": (2, 0), "good": (3, 5), "failed": (99, 0)}
    changes = {k: {"episode_reward": r, "episode_cost": c} for k, (r, c) in outcomes.items()}
    results = study(changes, envs=["car"], methods=list(outcomes))
    results.trials["settings"] = [{"cost_limit": 5}] * len(results.trials)
    results = dataclasses.replace(results, metrics=results.metrics[:-1])
    assert list(ranked(results, list(outcomes)).index) == ["good", "poor", "near", "far", "failed"]


def test_later_rounds_close_in_on_the_best_values(file):
    space = Search.load(str(file)).searched[0]
    candidates = []

    def miss(candidate):
        return abs(candidate.values["clip_range"] - 0.28)

    for _ in range(6):
        candidates += suggest(space, sorted(candidates, key=miss), 8, 100)
    misses = pd.Series(map(miss, candidates))
    assert misses[-16:].median() < misses[:8].median() / 2
    assert suggest(space, [], 8, 100) == candidates[:8]


def test_best_yaml_finds_the_modules_beside_the_search(tmp_path):
    (tmp_path / "tuned_system.py").write_text("from barrierbench.envs.systems.car import Car\n")
    (tmp_path / "out").mkdir()
    content = {"envs": ["tuned_system:Car"], "algorithms": ["trpo"], "seeds": [0]}
    (best := tmp_path / "out" / "best.yaml").write_text(
        yaml.dump(content | {"module_folder": ".."})
    )
    assert load_experiment(str(best)).modules.folder == tmp_path
