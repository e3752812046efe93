"""Each key has one owner, and `--set` picks the file's entries."""

import gymnasium
import pytest
import yaml
from plugins import Bandit

from barrierbench.algos import TRPO
from barrierbench.common.inputs import InputError
from barrierbench.envs.systems.double_integrator import DoubleIntegrator
from barrierbench.experiments.expansion import load_experiment


class Oven(Bandit):
    """Its keyword has the name of a setting of FOCOPS."""

    def __init__(self, temperature=0, racks=(1,)):
        super().__init__()


class Kiln(Oven):
    def __init__(self, glaze=False, **of_oven):
        super().__init__(**of_oven)


class Heated(DoubleIntegrator):
    temperature: float = 20.0


class Doubling(TRPO):
    class settings_model(TRPO.settings_model):
        scan_points: int = 3


class Namesake(TRPO):
    class settings_model(TRPO.settings_model):
        override: bool = False


gymnasium.register("Oven-v0", Oven, max_episode_steps=10)
gymnasium.register("Kiln-v0", Kiln, max_episode_steps=10)
gymnasium.register("Anything-v0", lambda **keywords: Bandit(), max_episode_steps=10)


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr("plugins.Heated", Heated, raising=False)
    monkeypatch.setattr("plugins.Doubling", Doubling, raising=False)

    def load(*assignments, envs="car", algorithms=("ppo-lag", "focops"), **general):
        content = {"envs": envs, "algorithms": list(algorithms), "seeds": 0} | general
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(content))
        return load_experiment(str(tmp_path / "study.yaml"), assignments)

    return load


def cells(experiment):
    return {trial.cell.algorithm: trial.cell for trial in experiment.trials}


@pytest.mark.parametrize("name", ["Oven-v0", "Oven", "Kiln-v0", "Anything-v0", "plugins:Heated"])
def test_a_key_that_a_task_and_a_learner_could_take_is_refused(name, load):
    with pytest.raises(InputError, match=r"temperature could be a keyword.*focops.*kwargs"):
        load(envs={"name": name, "temperature": 200})


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("Oven-v0", {"temperature": 200}),
        ("Oven-v0", {"task": {"temperature": 200}}),
        ("plugins:Heated", {"algorithms": [{"name": "focops", "temperature": 2}]}),
    ],
)
def test_it_is_refused_in_every_place_that_reaches_both(name, written, load):
    with pytest.raises(InputError, match="temperature could be a keyword of task"):
        load(envs={"name": name, "label": "task"}, **written)


def test_a_general_key_never_goes_to_a_gymnasium_task(load):
    experiment = load(envs=["plugins:Heated", "Oven-v0"], algorithms=["ppo"], temperature=5)
    assert [trial.cell.parameters.get("temperature") for trial in experiment.trials] == [5, None]
    with pytest.raises(InputError, match="temperature is a keyword of Oven-v0"):
        load(envs="Oven-v0", algorithms=["ppo"], temperature=5)


@pytest.mark.parametrize("name", ["Oven-v0", "Anything-v0", "plugins:Heated"])
def test_kwargs_are_the_task_s_and_the_same_key_elsewhere_is_the_learner_s(name, load):
    entry = {"name": name, "kwargs": {"temperature": 200}}
    found = cells(load(envs=entry, temperature=3))
    assert [cell.task.values["temperature"] for cell in found.values()] == [200, 200]
    assert found["focops"].learner.values["temperature"] == 3
    assert found["focops"].columns()["task_temperature"] == 200


@pytest.mark.parametrize("name", ["Oven-v0", "Kiln-v0"])
def test_a_setting_that_the_task_does_not_declare_may_stand_in_its_entry(name, load):
    entry = {"name": name, "temperature": 200, "cost_limit": 5}
    cell = cells(load(envs=entry, algorithms=["ppo-lag"]))["ppo-lag"]
    assert cell.task.values == {"temperature": 200}
    assert cell.learner.values["cost_limit"] == 5


def test_a_task_that_takes_any_keyword_gets_none_beside_its_kwargs(load):
    entry = {"name": "Anything-v0", "cost_limit": 5}
    with pytest.raises(InputError, match=r"add `kwargs: \{\}`"):
        load(envs=entry)
    cell = cells(load(envs=entry | {"kwargs": {}}))["focops"]
    assert (cell.task.values, cell.learner.values["cost_limit"]) == ({}, 5)


def test_kwargs_go_as_they_are_written_and_can_be_set_one_by_one(load):
    entry = {"name": "Oven-v0", "label": "oven", "kwargs": {"temperature": 1, "racks": [1, 2]}}
    cell = cells(load("oven.kwargs.temperature=7", envs=entry))["focops"]
    assert cell.task.values == {"temperature": 7, "racks": [1, 2]}
    with pytest.raises(InputError, match=r"set oven\.kwargs\.temperature"):
        load("oven.temperature=7", envs=entry)


def test_a_setting_that_no_algorithm_takes_is_not_dropped_from_a_task_s_entry(load):
    with pytest.raises(InputError, match="unknown key of Oven-v0 'max_kl'"):
        load(envs={"name": "Oven-v0", "max_kl": 0.1})


def test_the_learner_and_the_override_each_get_their_own(load):
    (cell,) = cells(load(algorithms=["cpo+bf-line"], scan_points=4, max_kl=0.5)).values()
    assert (cell.learner.name, cell.learner.values["max_kl"]) == ("cpo", 0.5)
    assert (cell.override.name, cell.override.values["scan_points"]) == ("bf-line", 4)
    assert not cell.learner.values.keys() & cell.override.values.keys()
    with pytest.raises(InputError, match="scan_points is a setting of both"):
        load(algorithms=["plugins:Doubling+bf-line"])


def test_a_learner_cannot_have_a_setting_called_override(load, monkeypatch):
    monkeypatch.setattr("plugins.Namesake", Namesake, raising=False)
    with pytest.raises(InputError, match=r"has a setting called override.*rename"):
        load(algorithms=["plugins:Namesake"])


def test_a_section_cannot_name_an_environment_and_an_algorithm(load):
    with pytest.raises(InputError, match="focops names an environment and an algorithm"):
        load(envs={"name": "car", "label": "focops"}, focops={"passes": 1})


def test_a_dry_run_says_whom_a_general_key_does_not_reach(cli, load, tmp_path):
    grid = {"envs": ["car", "fixed-wing"], "algorithms": ["trpo", "ppo", "lag"]}
    load(**grid, passes=3, headway=1, epochs=2, concurrency=1)
    output = cli("run", tmp_path / "study.yaml", "--dry-run")[1]
    notes = [line for line in output.splitlines() if "does not reach" in line]
    assert notes == ["headway does not reach fixed-wing.", "passes does not reach trpo, lag."]


@pytest.mark.parametrize("idle", ["passes=3", "ppo.passes=3", "car.passes=3", "override=bf-qp"])
def test_a_value_of_set_that_reaches_no_trial_is_refused(idle, load):
    with pytest.raises(InputError, match="would have no effect"):
        load("algorithms=bf-line", idle, algorithms=["bf-line", "ppo"])


FILTERED = {"name": "ppo", "override": "bf-line", "minibatch": 7}
BOLD = {"name": "ppo", "label": "bold", "minibatch": 9}
SWEPT = FILTERED | {"override": ["none", "bf-line"]}


@pytest.mark.parametrize(
    ("entries", "chosen", "expected"),
    [
        ([FILTERED, "trpo"], "ppo", {"ppo+bf-line": ("ppo+bf-line", 7)}),
        ([FILTERED], "[{name: ppo, minibatch: 3}]", {"ppo+bf-line": ("ppo+bf-line", 3)}),
        ([FILTERED], "{name: ppo, label: mine}", {"mine": ("ppo+bf-line", 7)}),
        ([FILTERED], "{name: ppo, override: none}", {"ppo": ("ppo", 7)}),
        ([FILTERED, "ppo"], "ppo", {"ppo": ("ppo", 64)}),
        ([SWEPT], "PPO+BF Line", {"ppo+bf-line": ("ppo+bf-line", 7)}),
        ([BOLD, "ppo"], "bold", {"bold": ("ppo", 9)}),
        ([BOLD, BOLD | {"label": "b"}], "ppo", {"bold": ("ppo", 9), "b": ("ppo", 9)}),
        ([BOLD], "ppo+bf-qp", {"bold+bf-qp": ("ppo+bf-qp", 9)}),
        ([BOLD], "p3o", {"p3o": ("p3o", 64)}),
    ],
)
def test_set_algorithms_picks_the_file_s_entries_with_their_values(entries, chosen, expected, load):
    found = cells(load(f"algorithms={chosen}", algorithms=entries)).items()
    assert {label: (cell.method, cell.settings["minibatch"]) for label, cell in found} == expected


@pytest.mark.parametrize("chosen", ["car", "near"])
def test_set_envs_does_likewise(chosen, load):
    envs = [{"name": "car", "label": "near", "headway": 1}, "fixed-wing"]
    cell = cells(load(f"envs={chosen}", envs=envs))["focops"]
    assert (cell.env, cell.parameters["headway"]) == ("near", 1)


def test_too_many_entries_are_refused_before_each_pair_is_looked_at(load, monkeypatch):
    monkeypatch.delattr("barrierbench.experiments.owners.Grid._family_of")
    envs = [{"name": "car", "label": number} for number in range(1, 102)]
    algorithms = [{"name": "ppo", "label": f"a{number}"} for number in range(100)]
    with pytest.raises(InputError, match="limit of 10,000 trials"):
        load(envs=envs, algorithms=algorithms)


def test_a_new_label_for_one_of_several_entries_is_refused(load):
    with pytest.raises(InputError, match=r"several entries of the file \(bold, b\)"):
        load("algorithms={name: ppo, label: new}", algorithms=[BOLD, BOLD | {"label": "b"}])
