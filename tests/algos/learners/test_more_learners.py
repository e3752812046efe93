"""Learners in PyTorch, the off-policy ones, the sautéed task, and what a subclass may replace."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from support import experiment_of, shown, trained, trial_of

from barrierbench.algos import PPO, TRPO
from barrierbench.bench import load_policy
from barrierbench.common.inputs import InputError

pytestmark = pytest.mark.usefixtures("embedded_ray")
MINE = "own_learners:Mine"
SMALL = {"steps_per_epoch": 400, "num_envs": 2}
SMALL_SAC = {"warmup_steps": 100, "minibatch": 32, "hidden_size": 16, "buffer_steps": 700}
CASES = {
    "torch": ("double-integrator", f"{MINE}+bf-line", {"passes": 2, "final_episodes": 2}),
    "torch, discrete": ("tasks:Gears-v0", MINE, {"passes": 2, "normalise_observations": True}),
    "saute": ("double-integrator", "ppo-saute", {"cost_limit": 5}),
    "cup": ("double-integrator", "cup", {}),
    "sac": (
        "double-integrator",
        "sac+bf-line",
        SMALL_SAC | {"override_penalty": 1, "penalty_ramp": 0},
    ),
    "sac-lag": ("double-integrator", "sac-lag", SMALL_SAC),
}


def metrics_of(env, method, epochs, **values):
    algorithm = trial_of(env, method, epochs=epochs, **values).config().build_algo()
    return pd.DataFrame(algorithm.train()["epoch_metrics"] for _ in range(epochs))


class Trained(NamedTuple):
    case: str
    folder: Path
    metrics: pd.DataFrame

    @property
    def flags(self):
        env, method, _ = CASES[self.case]
        return self.folder, "--env", env, "--algorithm", method


@pytest.fixture(scope="module")
def trial(request, embedded_ray, tmp_path_factory):
    env, method, values = CASES[request.param]
    folder = tmp_path_factory.mktemp("trial")
    return Trained(request.param, folder, trained(folder, env, method, epochs=3, **SMALL | values))


def of_cases(*cases):
    return pytest.mark.parametrize("trial", cases, indirect=True)


@of_cases(*CASES)
def test_it_is_safe_if_it_is_behind_an_override(trial):
    is_behind_override = "bf-line" in CASES[trial.case][1]
    assert (trial.metrics.override_rate.max() > 0) == is_behind_override
    assert not is_behind_override or trial.metrics.unsafe_episodes.max() == 0


@of_cases(*CASES)
def test_it_plays(trial, cli):
    status, output = cli("play", *trial.flags, "--episodes", 2)
    assert status == 0, output
    assert shown(output)["Episodes"] == 2


@of_cases(*CASES)
def test_its_onnx_file_gives_the_policy_s_actions(trial, cli, tmp_path):
    file = tmp_path / "policy.onnx"
    status, output = cli("export", *trial.flags, "--onnx", file, "--without-override")
    assert status == 0, output

    inputs = {"observations": np.random.default_rng(0).uniform(-1, 1, (5, 2)).astype(np.float32)}
    costs = None
    if trial.case == "saute":
        inputs["budget"] = np.ones(5, np.float32)
        costs = [[]] * 5
    (exported,) = onnxruntime.InferenceSession(file).run(None, inputs)
    env, method, _ = CASES[trial.case]
    policy = load_policy(trial.folder, env, method)
    expected = policy(inputs["observations"], override=False, costs=costs)
    np.testing.assert_allclose(exported, expected, atol=1e-5)


@of_cases("torch", "saute", "sac")
def test_a_policy_that_has_no_c_is_refused(trial, cli, tmp_path):
    status, output = cli("export", *trial.flags, "--c", tmp_path / "c", "--override", "bf-line")
    assert status == 2
    assert "has no version in C" in output


@of_cases(*CASES)
def test_another_trial_can_start_from_it(trial, tmp_path):
    env, method, values = CASES[trial.case]
    warm = trained(tmp_path, env, method, epochs=1, start_from=trial.folder, **SMALL | values)
    assert warm.episode_reward[0] != trial.metrics.episode_reward[0]


def test_a_warm_start_from_another_kind_of_network_is_refused(tmp_path):
    trained(tmp_path / "ours", "double-integrator", "ppo", epochs=1, **SMALL)
    source = {"folder": str(tmp_path / "ours"), "algorithm": "ppo"}
    with pytest.raises(InputError, match="another kind of network"):
        trained(tmp_path / "new", "double-integrator", MINE, epochs=1, start_from=source, **SMALL)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        ("Misshapen", r"network\(2, 1\) must give a float32 tensor of the shape \(3, 1\)"),
        ("Narrow", r"network\(2, 1\) fails on float32 rows of 2 numbers"),
        ("Hooked", "compute_loss_for_module would never be called"),
        ("Foreign", "policy of module_class does not fit.*subclass TorchPPO"),
    ],
)
def test_a_learner_that_would_not_train_as_it_reads_is_refused_before_training(learner, message):
    with pytest.raises(InputError, match=message):
        experiment_of("double-integrator", f"own_learners:{learner}")


@pytest.mark.parametrize("base", [TRPO, PPO])
def test_the_critic_trains_when_improve_is_replaced(base):
    class Learner(base.learner_class):
        def improve(self, rollout, advantages):
            return {"weights": float(self.networks.critic.array[:100].sum())}

    config = type("Mine", (base,), {"learner_class": Learner}).get_default_config()
    algorithm = config.environment("double-integrator").training(**SMALL).build_algo()
    assert len({algorithm.train()["epoch_metrics"]["weights"] for _ in range(3)}) == 3


def test_torch_ppo_learns_as_ppo_does():
    values = {"steps_per_epoch": 600, "num_envs": 6, "minibatch": 200, "learning_rate": 0.003}
    ours = metrics_of("tasks:Square-v0", "ppo", 12, **values)
    in_torch = metrics_of("tasks:Square-v0", "barrierbench.algos:TorchPPO", 12, **values)
    assert ours.episode_reward.iloc[-1] > 8.5
    assert in_torch.episode_reward.iloc[-1] == pytest.approx(ours.episode_reward.iloc[-1], abs=0.6)


@pytest.mark.slow
def test_sac_earns_the_most_and_sac_lag_ends_near_its_limit():
    values = {"steps_per_epoch": 1000, "hidden_size": 16, "minibatch": 64, "warmup_steps": 100}
    values |= {"updates_per_step": 0.5, "temperature_rate": 0.003, "discount": 0.5}
    assert metrics_of("tasks:Square-v0", "sac", 4, **values).episode_reward.iloc[-1] > 8.5
    limited = metrics_of("tasks:Square-v0", "sac-lag", 8, cost_limit=2.5, **values)
    assert limited.episode_cost.iloc[-3:].mean() == pytest.approx(2.5, abs=0.4)
