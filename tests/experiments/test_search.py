"""What a search draws, and what it writes."""

from pathlib import Path

import pytest
import yaml

from barrierbench.algos import TRPO
from barrierbench.common.inputs import InputError
from barrierbench.experiments.expansion import load_experiment
from barrierbench.experiments.reading import read_yaml
from barrierbench.experiments.tuning.best_file import remove_best, write_best
from barrierbench.experiments.tuning.search import Candidate, Search
from barrierbench.experiments.tuning.suggesting import suggest

NATIVE = "ray.rllib.algorithms.ppo:PPO"


class Typed(TRPO):
    class settings_model(TRPO.settings_model):
        fine: int | float = 1
        weight: float = 1
        count: int | None = None
        sizes: list[int] = [1]  # noqa: RUF012


@pytest.fixture
def search(tmp_path, monkeypatch):
    monkeypatch.setattr("plugins.Typed", Typed, raising=False)

    def load(*algorithms, **general):
        content = {"envs": ["car"], "algorithms": list(algorithms), "seeds": 0} | general
        content["tune"] = {"candidates": 2, "seeds": 100}
        (tmp_path / "search.yaml").write_text(yaml.safe_dump(content))
        return Search.load(str(tmp_path / "search.yaml"))

    return load


def drawn(search, key, count=8):
    return [candidate.values[key] for candidate in suggest(search.searched[0], [], count, 0)]


@pytest.mark.parametrize(
    ("key", "kind"),
    [("fine", float), ("weight", float), ("count", int), ("horizon", int), ("headway", float)],
)
def test_a_range_gives_numbers_of_the_declared_type(key, kind, search):
    values = drawn(search({"name": "plugins:Typed", key: {"uniform": [1, 3]}}), key)
    assert {type(value) for value in values} == {kind}
    assert all(1 <= value <= 3 for value in values)


@pytest.mark.parametrize("kind", ["uniform", "log_uniform"])
def test_a_narrow_range_keeps_enough_digits(kind, search):
    values = drawn(search({"name": "trpo", "discount": {kind: [0.9999, 0.99999]}}), "discount", 30)
    assert len(set(values)) == 30
    assert max(len(repr(value)) for value in values) == len("0.99991234")


def test_ranges_inside_config_are_searched(search):
    config = {"vf_loss_coeff": {"uniform": [0, 1]}, "num_epochs": {"uniform": [1, 9]}, "lr": 0.1}
    config["model_config"] = {"fcnet_hiddens": {"choice": [[8], [4, 4]]}}
    found = search({"name": NATIVE, "label": "native", "config": config})
    (candidate,) = suggest(found.searched[0], [], 1, 0)
    (trial,) = found.experiment([candidate]).trials
    trained = trial.cell.settings["config"]
    assert 0 < trained["vf_loss_coeff"] == candidate.values["config.vf_loss_coeff"] < 1
    assert type(trained["num_epochs"]) is int
    assert trained["model_config"]["fcnet_hiddens"] in ([8], [4, 4])
    assert found.best_file({"native": candidate})["algorithms"][0]["config"] == trained


def test_a_choice_of_lists_gives_each_list_whole(search):
    found = search({"name": "plugins:Typed", "sizes": {"choice": [[8, 8], [4]]}})
    candidate = Candidate("plugins:Typed", 1, {"sizes": [8, 8]})
    (trial,) = found.experiment([candidate]).trials
    assert trial.cell.settings["sizes"] == [8, 8]
    assert Candidate.label_in(trial.cell.algorithm) == candidate.label


def test_a_general_range_reaches_a_general_override(search):
    found = search("ppo", "bf-single", override="bf-line", scan_points={"uniform": [2, 9]})
    assert [space.label for space in found.searched] == ["ppo+bf-line"]


def test_a_general_range_reaches_the_override_that_an_environment_names(search):
    found = search("ppo", car={"override": "bf-line"}, scan_points={"uniform": [2, 9]})
    assert {type(value) for value in drawn(found, "scan_points")} == {int}


def test_the_best_file_finds_the_module_of_an_algorithm_without_a_range(search, tmp_path):
    found = search({"name": "trpo", "max_kl": {"uniform": [0.1, 0.2]}}, "plugins:Typed")
    content = found.best_file({"trpo": Candidate("trpo", 1, {"max_kl": 0.1})})
    assert content["module_folder"] == str(tmp_path)


@pytest.mark.parametrize(
    ("general", "message"),
    [
        ({"envs": [{"name": "car", "kwargs": {"headway": {"uniform": [1, 2]}}}]}, "put a range"),
        ({"car": {"max_kl": 0.1}}, "max_kl has a range, and a value for car"),
        ({"cost_limit": {"heat": {"uniform": [1, 2]}}}, r"cost_limit\.heat cannot have a range"),
    ],
)
def test_a_range_that_would_not_act_is_refused(general, message, search):
    with pytest.raises(InputError, match=message):
        search("lag", max_kl={"uniform": [0.1, 0.2]}, **general)


def test_what_is_written_is_read_back_as_it_was(tmp_path):
    texts = ["08", "1e3", "1_0", "010", "no", "null", "", "<<", "1:30", "2027-01-02", "a\tb", "é"]
    for content in {"a": texts, "b": {1: 1e-7, "2": 1e20}}, {"a": "no\N{NO-BREAK SPACE}break"}:
        path = write_best(tmp_path, content, Path.write_bytes)
        assert read_yaml(path) == yaml.safe_load(path.read_bytes()) == content


def test_an_edited_best_file_is_neither_overwritten_nor_removed(tmp_path):
    content = {"envs": "car", "algorithms": "trpo", "seeds": 0}
    best = write_best(tmp_path, content, Path.write_bytes)
    assert write_best(tmp_path, content | {"epochs": 2}, Path.write_bytes) == best
    best.write_text(best.read_text() + "discount: 0.9\n")
    for epochs in (3, 4):
        second = write_best(tmp_path, content | {"epochs": epochs}, Path.write_bytes)
    assert (second.name, load_experiment(str(second)).trials[0].epochs) == ("best-2.yaml", 4)
    copy = tmp_path / "best-7.yaml"
    copy.write_bytes(second.read_bytes())
    remove_best(tmp_path)
    assert set(tmp_path.iterdir()) == {best, copy}
    assert load_experiment(str(best)).trials[0].cell.settings["discount"] == 0.9
