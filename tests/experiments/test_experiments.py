import subprocess
import sys

import pytest

from barrierbench.algos.registry import METHOD_NAMES, find_method
from barrierbench.bench.records.study import Study
from barrierbench.common.inputs import InputError
from barrierbench.envs.registry import SYSTEMS
from barrierbench.experiments.expansion import load_experiment
from barrierbench.experiments.reading import parse_yaml

LEAST = "envs: [car]\nalgorithms: [trpo, bf-lag]\nseeds: [0, 1]\n"
BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 10)
)


@pytest.fixture
def load(tmp_path):
    def load(content, *assignments):
        path = tmp_path / "mon expérience.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_experiment(str(path), assignments)

    return load


def values(experiment, key):
    return {trial.cell.labels: trial.values.get(key) for trial in experiment.trials}


def test_the_papers_grid():
    trials = load_experiment("paper").trials
    assert len({trial.key for trial in trials}) == 80
    assert sum(t.epochs * t.cell.settings["steps_per_epoch"] for t in trials) == 480_000_000
    assert [len(load_experiment(n).trials) for n in ("quick", "timing", "beyond")] == [32, 4, 40]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_as_people_save_them(load, encoding):
    text = (
        "# réglages\r\nenvs: Fixed_Wing\r\nalgorithms: [BF Lag, bf_line]\r\nseeds:\t010\r\n"
        "max_kl: 1e-3\r\nsteps-per-epoch: 60_000\r\nepochs: 1e2\r\nscale_targets: no\r\n"
    )
    first, second = load(text.encode(encoding)).trials
    assert first.name == "fixed-wing/bf-lag/seed-10"
    assert second.name == "fixed-wing/bf-line/seed-10"
    keys = "max_kl", "steps_per_epoch", "epochs", "scale_targets"
    assert [first.cell.settings[key] for key in keys] == [0.001, 60_000, 100, False]


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "shift_jis"])
def test_only_comments_may_be_in_another_encoding(load, encoding):
    word = {"cp1252": "réglé…", "cp1251": "опыт", "shift_jis": "実験"}[encoding]
    assert len(load(f"# {word}\n{LEAST}epochs: 3  # {word}\n".encode(encoding)).trials) == 4
    with pytest.raises(InputError, match="line 1 is not valid"):
        load(LEAST.replace("[car]", f"[{{name: car, label: {word}}}]").encode(encoding))


@pytest.mark.parametrize("header", ["", "%YAML 1.1\n---\n"])
def test_a_scalar_means_the_same_under_either_version_s_header(header):
    scalars = "[010, 08, 30_000, 1e-3, 1_0.5, no, y, 1:30, 2027-01-02, =, True, ~]"
    expected = [10, 8, 30_000, 0.001, 10.5, "no", "y", "1:30", "2027-01-02", "=", True, None]
    assert parse_yaml(header + scalars) == expected


def test_a_merged_mapping_may_itself_override_what_it_merges():
    content = parse_yaml("a: &a {x: 1, y: 1}\nb: &b {<<: *a, x: 2}\nc: {<<: *b, y: 3}")
    assert [content["b"], content["c"]] == [{"x": 2, "y": 1}, {"x": 2, "y": 3}]


def test_narrower_scopes_and_the_command_line_win(load):
    text = (
        "envs: [car, fixed-wing]\nalgorithms: [trpo, {name: trpo, label: bold, max_kl: 0.3}]\n"
        "seeds: 0\nmax_kl: 0.1\ncar: {max_kl: 0.2, headway: 1}\n"
    )
    assert list(values(load(text), "max_kl").values()) == [0.2, 0.3, 0.1, 0.3]
    assert list(values(load(text), "headway").values()) == [1, 1, None, None]
    changed = load(text, "max_kl=0.9", "max_kl=0.4", "Fixed Wing.max_kl=0.5")
    assert list(values(changed, "max_kl").values()) == [0.4, 0.4, 0.5, 0.5]
    assert len(load(text, "envs=fixed-wing", "seeds=3,4").trials) == 4


def test_a_list_sweeps_only_where_it_applies(load):
    assert values(load(LEAST + "kappa_rate: [1, 2]\n"), "kappa_rate") == {
        ("car", "trpo"): None,
        ("car", "bf-lag (kappa_rate=1)"): 1,
        ("car", "bf-lag (kappa_rate=2)"): 2,
    }
    swept = values(load(LEAST, "car.barrier_lambda=[0.1, 1]"), "barrier_lambda")
    assert swept["car (barrier_lambda=0.1)", "trpo"] == 0.1


def test_solver_presets_and_merged_entries(load):
    text = "algorithms: [&a {name: trpo, solver: guard}, {<<: *a, label: b, cg_iterations: 7}]\n"
    experiment = load(text + "envs: car\nseeds: 0\n")
    assert list(values(experiment, "cg_iterations").values()) == [100, 7]


def test_no_name_is_both_a_setting_and_a_parameter():
    settings = {key for name in METHOD_NAMES for key in find_method(name).keys}
    for system in SYSTEMS.values():
        assert not settings & set(system.parameter_model.model_fields)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LEAST + "epoch: 3", "'epoch'; did you mean 'epochs'"),
        (LEAST.replace("seeds", "seed"), "did you mean 'seeds'"),
        (
            LEAST.replace("trpo", "trop"),
            "algorithms: unknown algorithm 'trop'; did you mean 'trpo'",
        ),
        (LEAST.replace("car", "carr"), "did you mean 'car'"),
        (LEAST + "epochs: 1\nepochs: 2", "line 5: duplicate key 'epochs'"),
        (LEAST + "trpo: {<<: {epochs: 1}, max_kl: 1, max_kl: 2}", "line 4: duplicate key 'max_kl'"),
        (LEAST + "max_kl: 1\nmax-kl: 2", "duplicate key 'max_kl'"),
        (LEAST.replace("0, 1", "1, 1"), "seeds: duplicate seed 1"),
        (LEAST.replace("0, 1", "-1"), "seeds: a seed is a whole number"),
        (LEAST.replace("0, 1", "true"), "seeds: a seed is a whole number"),
        (LEAST.replace("0, 1", "0.5"), "seeds: a seed is a whole number"),
        (LEAST.replace("trpo", "BF Lag"), "duplicate algorithm 'bf-lag'"),
        (LEAST + "epochs: 0", "epochs: must be greater than or equal to 1"),
        (LEAST + "epochs: 2.5", "epochs"),
        (LEAST + "epochs: true", "epochs"),
        (LEAST + "epochs:", "epochs"),
        (LEAST + "epochs: []", "epochs: a sweep needs"),
        (LEAST + "epochs: [1, 1]", "epochs: duplicate value"),
        (LEAST + "epochs: {a: 1}", "epochs: must be a valid integer"),
        (LEAST + "max_kl: .nan", "max_kl"),
        (LEAST + "num_envs: 7", "multiple of num_envs"),
        (LEAST + "lead_acceleration: 2", "brake harder.*lead_acceleration = 2"),
        (LEAST + "trpo: {kappa_rate: 1}", "unknown key of trpo 'kappa_rate'"),
        (LEAST + "cr: {headway: 1}", "did you mean 'car'"),
        (LEAST.replace("car", "plugins:Bandit-v0"), "bf-lag needs a barrier"),
        (LEAST.replace("car", "{name: tasks:Highest-v0, takes: dict}"), "needs actions that"),
        (LEAST.replace("car", "Pendulum-v1"), r'info\["cost"\]'),
        (LEAST.replace("car", "nowhere:Thing"), "cannot import 'nowhere'"),
        (LEAST.replace("trpo", "plugins:Bandit"), "subclass of TRPO or of Override"),
        ("", "empty file"),
        ("- 1", "expected the keys"),
        ("envs: [car", "line 1"),
        ("envs: !!python/object/apply:os.getcwd []", "line 1"),
        (b"# \xe9\nenvs: {name: car, label: '# r\xe9gl'}", "line 2 is not valid utf-8"),
        pytest.param("#" * 1_000_001, "limit of 1,000,000 bytes", id="size"),
        pytest.param("a: " + "[" * 5000, "nesting", id="nesting"),
        pytest.param(BOMB, "aliases written out", id="aliases"),
        ("a: &a [*a]", "contains itself"),
        pytest.param(LEAST + f"epochs: {list(range(1, 3000))}", "10,000 trials", id="trials"),
    ],
)
def test_bad_files_get_one_line_that_names_the_file_and_the_key(load, content, message):
    with pytest.raises(InputError, match=f"mon expérience.yaml: .*{message}") as refused:
        load(content)
    assert "\n" not in str(refused.value)


def test_bad_input_exits_with_2_and_writes_nothing(cli, tmp_path):
    status, output = cli("run", "quick", "--out", tmp_path / "out", "--set", "max_pitch_deg=12")
    assert status == 2
    assert output.startswith("error: quick with --set max_pitch_deg: the evasive thrust")
    assert cli("run", "quik")[0] == cli("run", "absent.yaml")[0] == cli("report", tmp_path)[0] == 2
    assert "32 trials" in cli("run", "quick", "--out", tmp_path / "out", "--dry-run")[1]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("assignments", "refusal"),
    [
        (["seeds=[2]", "concurrency=1"], None),
        (["algorithms=lag", "multiplier_rate=1"], None),
        (["algorithms=ppo"], None),
        (["algorithms=ppo", "critic_learning_rate=0.5"], "critic_learning_rate = 0.001"),
        (["algorithms={name: trpo, label: bold, max_kl: 0.1}"], None),
        (["envs={name: car, label: near, headway: 1}"], None),
        (["epochs=300", "seeds=[0, 1, 2]"], None),
        (["epochs=300", "seeds=0"], "seed-1.*add that seed"),
        (["epochs=300", "seeds=[0, 1, 2]", "max_kl=1"], "max_kl"),
        (["seeds=[2]", "headway=1"], "headway = 1.8"),
        (["algorithms=lag", "headway=1"], "headway = 1.8"),
        (["envs=fixed-wing", "solver=guard"], "solver = fast"),
        (["algorithms={name: lag, label: trpo}"], "method = trpo"),
    ],
)
def test_changed_settings_never_mix_with_old_results(load, tmp_path, assignments, refusal):
    Study.extended(tmp_path, load(LEAST)).save()
    if refusal:
        with pytest.raises(InputError, match=refusal):
            Study.extended(tmp_path, load(LEAST, *assignments))
    else:
        assert len(Study.extended(tmp_path, load(LEAST, *assignments)).trials) > 4


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "study.json").write_text('{"format": 99}')
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        Study.load(tmp_path)


@pytest.mark.parametrize(
    ("modules", "too_heavy"),
    [
        ("bench.cli", "numpy ray torch mlflow"),
        ("algos.overrides experiments.expansion bench.commands.report", "ray torch mlflow"),
    ],
)
def test_light_modules_stay_light(modules, too_heavy):
    imports = "; ".join(f"import barrierbench.{module}" for module in modules.split())
    command = [sys.executable, "-c", f"{imports}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    assert not set(too_heavy.split()) & set(loaded)
