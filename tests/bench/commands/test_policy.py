"""`play` and `load_policy` on users' tasks."""

import gymnasium
import numpy as np
import onnxruntime
import pandas as pd
import pytest
from support import shown, trained

from barrierbench.algos.seeding import stream
from barrierbench.bench import load_policy
from barrierbench.common.inputs import Caution
from barrierbench.envs import make_env

pytestmark = pytest.mark.usefixtures("embedded_ray")
SMALL = {"epochs": 8, "steps_per_epoch": 600, "critic_steps": 5, "max_kl": 0.1}


def play(cli, folder, algorithm, *flags):
    status, output = cli("play", folder, "--env", "task", "--algorithm", algorithm, *flags)
    assert status == 0, output
    return shown(output)


@pytest.mark.parametrize(
    ("name", "keywords", "settings"),
    [
        ("Image-v0", {}, {}),
        ("Thermostat-v0", {"unit": 20_000, "offset": 100_000}, {"normalise_observations": True}),
    ],
)
def test_one_s_own_loop_earns_what_play_reports(name, keywords, settings, cli, tmp_path):
    entry = {"name": f"tasks:{name}", "label": "task"} | keywords
    metrics = trained(tmp_path, entry, "trpo", **SMALL | settings)
    assert metrics.episode_reward.iloc[-1] > metrics.episode_reward[0] + 1

    policy, env = load_policy(tmp_path, "task", "trpo"), gymnasium.make(name, **keywords)
    totals = np.zeros(2)
    for seed in stream(0, "evaluation").integers(2**31, size=20).tolist():
        observation, _ = env.reset(seed=seed)
        for _ in range(10):
            action = policy(observation)
            assert env.action_space.contains(action)
            observation, reward, _, _, info = env.step(action)
            totals += reward, info["cost"]
    played = play(cli, tmp_path, "trpo")
    assert [played["Reward"], played["Cost"]] == pytest.approx(totals / 20, rel=0.005)
    assert policy(np.array([observation] * 3)).shape == (3, 1)


@pytest.mark.filterwarnings("ignore::barrierbench.common.inputs.Caution")
def test_play_keeps_a_wrapper_s_statistics_and_load_policy_warns(cli, tmp_path):
    metrics = trained(tmp_path, {"name": "tasks:Normalised-v0", "label": "task"}, "trpo", **SMALL)
    assert play(cli, tmp_path, "trpo")["Reward"] > metrics.episode_reward.iloc[-1] - 1
    with pytest.warns(Caution, match="NormalizeObservation"):
        load_policy(tmp_path, "task", "trpo")


def test_the_override_acts_after_usl_s_correction(cli, tmp_path):
    entry = {"name": "fixed-wing", "label": "task"}
    metrics = trained(tmp_path, entry, "usl+bf-line", **SMALL | {"epochs": 3})
    assert metrics.time_correction.iloc[-1] > 0 == metrics.unsafe_episodes.max()
    assert play(cli, tmp_path, "usl+bf-line", "--sample")["Violations"] == 0
    policy, env = load_policy(tmp_path, "task", "usl+bf-line"), make_env("fixed-wing")
    observation, info = env.reset(seed=0)
    for _ in range(100):
        observation, *_, info = env.step(policy(observation, info["state"]))
        assert info["cost"] == 0


@pytest.fixture(scope="module")
def wrong_model(embedded_ray, tmp_path_factory):
    """The folder and the metrics of a trial whose plant does worse than its model."""
    folder = tmp_path_factory.mktemp("wrong")
    entry = {"name": "untrue:LateSurge", "label": "task"}
    values = {"epochs": 1, "steps_per_epoch": 1200, "num_envs": 1, "final_episodes": 0}
    return folder, trained(folder, entry, "bf-line", **values)


@pytest.mark.filterwarnings("ignore:safety is not guaranteed")
class TestWrongModel:
    def test_it_shows_in_the_metrics(self, wrong_model):
        assert wrong_model[1].outside_rate[0] > 0

    def test_it_shows_in_play(self, wrong_model, cli):
        assert play(cli, wrong_model[0], "bf-line", "--episodes", 3)["Outside rate"] > 0

    def test_the_loaded_policy_has_no_guarantee(self, wrong_model):
        with pytest.warns(Caution, match="was broken in training"):
            policy = load_policy(wrong_model[0], "task", "bf-line")
        policy([85.0, 0.0], [85.0])
        assert policy.guaranteed is False

    def test_it_is_not_exported_as_c(self, wrong_model, cli, tmp_path):
        trial = wrong_model[0], "--env", "task", "--algorithm", "bf-line"
        assert "broke the guarantee" in cli("export", *trial, "--c", tmp_path / "c")[1]


def lowest_height(policy, floor):
    """Of a drone that the policy flies, and whether each of its steps was guaranteed."""
    env = make_env("promises:Drone", floor=floor)
    observation, info = env.reset(seed=0)
    heights, flags = [], []
    for _ in range(100):
        observation, *_, info = env.step(policy(observation, info["state"]))
        heights.append(info["state"][0])
        flags.append(policy.guaranteed)
    return min(heights), flags


@pytest.fixture(scope="module")
def drone(embedded_ray, tmp_path_factory):
    folder = tmp_path_factory.mktemp("drone")
    values = SMALL | {"epochs": 12, "num_envs": 6}
    trained(folder, {"name": "promises:Drone", "label": "task"}, "bf-line", **values)
    return folder


def test_a_loaded_policy_keeps_to_the_parameters_of_its_training(drone):
    assert lowest_height(load_policy(drone, "task", "bf-line"), floor=2.5)[0] < 2


def test_a_loaded_policy_is_filtered_for_other_parameters(drone):
    policy = load_policy(drone, "task", "bf-line", parameters={"floor": 2.5})
    height, flags = lowest_height(policy, floor=2.5)
    assert 2.5 - 1e-6 <= height < 2.6
    assert flags == [True] * 100


def test_play_filters_for_other_parameters(drone, cli):
    usual = play(cli, drone, "bf-line")
    raised = play(cli, drone, "bf-line", "--set=floor=2.5")
    assert raised["Violations"] == 0
    assert raised["Reward"] < usual["Reward"] - 10


@pytest.mark.parametrize(
    ("wrong", "words"), [("flor=2", "did you mean 'floor'"), ("floor=5", "start must give")]
)
def test_play_refuses_a_wrong_parameter(wrong, words, drone, cli):
    status, output = cli("play", drone, "--env=task", "--algorithm=bf-line", "--set", wrong)
    assert status == 2
    assert words in output


@pytest.fixture(scope="module")
def integrator(embedded_ray, tmp_path_factory):
    """The folder and the metrics of a policy that leans on its override."""
    folder = tmp_path_factory.mktemp("integrator")
    entry = {"name": "double-integrator", "label": "task"}
    return folder, trained(folder, entry, "bf-single", **SMALL)


@pytest.mark.filterwarnings("ignore:safety is not guaranteed")
def test_a_loaded_policy_tells_whether_its_last_action_was_guaranteed(integrator):
    policy = load_policy(integrator[0], "task", "bf-single")
    policy(np.zeros((2, 2)), [[5.0, 0.0], [-1.0, 0.0]])
    assert policy.guaranteed.tolist() == [True, False]
    policy(np.zeros(2), [5.0, 0.0])
    assert policy.guaranteed is True
    policy(np.zeros(2), override=False)
    assert policy.guaranteed is False


@pytest.mark.parametrize(
    ("prefix", "flag"), [("aided", "--override"), ("unaided", "--no-override")]
)
def test_the_last_epoch_records_what_play_finds(prefix, flag, integrator, cli):
    folder, metrics = integrator
    assert metrics[f"{prefix}_reward"].count() == 1
    played = play(cli, folder, "bf-single", "--episodes", 50, flag)
    found = played["Reward"], played["Unsafe episodes"] / 50, played["Chatter"] / 100
    last = metrics.iloc[-1]
    recorded = [last[f"{prefix}_{name}"] for name in ("reward", "unsafe_rate", "chatter")]
    assert found == pytest.approx(recorded, rel=0.01)


def test_the_override_makes_a_policy_safe_at_the_price_of_chatter(integrator):
    last = integrator[1].iloc[-1]
    assert last.aided_unsafe_rate == 0 < last.unaided_unsafe_rate
    assert last.aided_chatter > 5 * last.unaided_chatter


def test_onnx_of_a_policy_with_an_override_must_be_asked_for(integrator, cli, tmp_path):
    file = tmp_path / "policy.onnx"
    command = "export", integrator[0], "--env=task", "--algorithm=bf-single", "--onnx", file
    assert "pass --without-override" in cli(*command)[1]
    assert not file.exists()
    status, output = cli(*command, "--without-override")
    assert status == 0
    assert "No override" in output
    metadata = onnxruntime.InferenceSession(file).get_modelmeta().custom_metadata_map
    assert metadata["override"] == "not included"


@pytest.mark.parametrize(
    ("entry", "values"),
    [
        ({"name": "tasks:Image-v0"}, {}),
        ({"name": "tasks:Thermostat-v0", "offset": 100_000}, {"normalise_observations": True}),
    ],
)
def test_onnx_runtime_agrees_with_load_policy(entry, values, cli, tmp_path, rng):
    trained(tmp_path, entry | {"label": "task"}, "trpo", **SMALL | values | {"epochs": 2})
    file = tmp_path / "policy.onnx"
    assert cli("export", tmp_path, "--env=task", "--algorithm=trpo", "--onnx", file)[0] == 0
    session = onnxruntime.InferenceSession(file)
    shape = session.get_inputs()[0].shape[1:]
    observations = rng.normal(entry.get("offset", 0), 3, (200, *shape)).astype(np.float32)
    expected = load_policy(tmp_path, "task", "trpo")(observations, override=False)
    (actions,) = session.run(None, {"observations": observations})
    np.testing.assert_allclose(actions, expected, rtol=0, atol=1e-5)
    assert expected.std() > 0.01


@pytest.mark.slow
def test_stress_shows_where_each_override_breaks(cli, tmp_path):
    entry = {"name": "double-integrator", "uncertainty": "standard"}
    for label, robust in (("plain", False), ("robust", True)):
        trained(tmp_path, entry, {"name": "bf-line", "label": label, "robust": robust}, **SMALL)
    status, output = cli("stress", tmp_path, "--episodes", 10)
    assert status == 0, output
    rows = pd.read_csv(tmp_path / "stress.csv").set_index(["guard", "kind", "size"]).unsafe_rate
    assert rows["robust"][:, 1.0].max() == 0
    assert min(rows["plain", "all", 1.0], rows["robust", "all", 4.0]) > 0
    assert (tmp_path / "report" / "figures" / "double-integrator-stress.png").exists()
