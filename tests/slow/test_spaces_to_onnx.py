"""Discrete actions and structured observations: train, resume, play and export."""

from types import SimpleNamespace

import gymnasium
import numpy as np
import onnxruntime
import pytest
from gymnasium.vector.utils import concatenate, create_empty_array
from support import shown, trained

from barrierbench.bench import load_policy
from barrierbench.common.inputs import Caution

RUNS = [
    ("dict", "discrete", "trpo", 10),
    ("tuple", "multi", "ppo-pid", 110),
    ("discrete", "binary", "cpo", 30),
    ("multi", "whole", "lag", 20),
    ("box", "discrete", "fac", 10),
]
"""The observations, the actions, a learner, and the best reward."""


@pytest.fixture(scope="module", params=RUNS, ids=lambda row: "-".join(row[:3]))
def run(request, embedded_ray, tmp_path_factory):
    sees, takes, method, best = request.param
    folder = tmp_path_factory.mktemp("spaces")
    task = {"name": "tasks:Highest-v0", "label": "task", "sees": sees, "takes": takes}
    small = {"steps_per_epoch": 600, "num_envs": 6}
    faster = small | ({"learning_rate": 0.003} if "ppo" in method else {"max_kl": 0.1})

    whole = trained(folder / "whole", task, method, epochs=12, **faster)
    trained(folder / "resumed", task, method, epochs=3, **faster)
    resumed = trained(folder / "resumed", task, method, epochs=12, **faster)
    # The policy of the first epoch still depends on what it sees.
    trained(folder / "early", task, method, epochs=1, **small)

    env = gymnasium.make("Highest-v0", sees=sees, takes=takes)
    seen = [env.reset(seed=seed)[0] for seed in range(20)]
    flat = [gymnasium.spaces.flatten(env.observation_space, one) for one in seen]
    return SimpleNamespace(
        folder=folder,
        flags=("--env", "task", "--algorithm", method),
        best=best,
        whole=whole,
        resumed=resumed,
        early_policy=load_policy(folder / "early", "task", method),
        env=env,
        seen=seen,
        flat=np.array(flat, np.float32),
    )


def test_it_resumes_exactly(run):
    assert run.resumed.episode_reward.tolist() == run.whole.episode_reward.tolist()


def test_it_learns_the_best_actions(run, cli):
    assert run.whole.episode_reward[0] < run.best - 5
    _, output = cli("play", run.folder / "resumed", *run.flags)
    assert shown(output)["Reward"] == pytest.approx(run.best, abs=2)


def test_its_actions_lie_in_the_space(run):
    assert all(run.early_policy(observation) in run.env.action_space for observation in run.seen)


def test_every_form_of_a_batch_gives_the_same_actions(run):
    space = run.env.observation_space
    actions = [run.early_policy(observation) for observation in run.seen]
    stacked = concatenate(space, run.seen, create_empty_array(space, len(run.seen)))
    for batch in run.seen, run.flat, stacked:
        np.testing.assert_array_equal(run.early_policy(batch), actions)


def test_onnx_agrees_with_the_policy_also_where_observations_are_not_finite(run, cli, tmp_path):
    file = tmp_path / "policy.onnx"
    assert cli("export", run.folder / "early", *run.flags, "--onnx", file)[0] == 0
    flat = run.flat.copy()
    flat[:3, 0] = np.nan, np.inf, -np.inf
    (exported,) = onnxruntime.InferenceSession(file).run(None, {"observations": flat})
    with pytest.warns(Caution, match="not finite"):
        np.testing.assert_array_equal(exported, run.early_policy(flat), strict=True)
