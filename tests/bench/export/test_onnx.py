"""ONNX files of users' networks, the check of a file, and the budget of ppo-saute."""

import re

import numpy as np
import onnxruntime
import pytest
import torch
from own_learners import Wired, algorithm_around
from support import ROOT, trained
from torch import nn
from torch.nn.utils import parametrizations

from barrierbench.algos.rllib.runner import ColumnarRunner
from barrierbench.bench import load_policy
from barrierbench.bench.export.onnx import to_onnx
from barrierbench.bench.export.onnx_check import require_same_actions
from barrierbench.bench.policy import load_trained
from barrierbench.common.inputs import InputError

ENV = "double-integrator"
SMALL = {"epochs": 1, "steps_per_epoch": 200, "num_envs": 1, "passes": 1}


def as_sequence(wiring, layer):
    return nn.Sequential(nn.Unflatten(1, (2, 4)), Wired(wiring, layer))


def convolve(sequences, convolution):
    features = convolution(sequences)
    return features.view(features.size(0), -1)


def recur(sequences, layer):
    return layer(sequences)[0][:, -1]


def attend(sequences, attention):
    return attention(sequences, sequences, sequences)[0].flatten(1)


def flattened(sequences, layer):
    return layer(sequences).flatten(1)


def with_assertion(rows):
    assert rows.shape[1] == 8
    return rows


LAYERS = {
    "Conv1d": lambda: as_sequence(convolve, nn.Conv1d(2, 4, 3)),
    "GRU": lambda: as_sequence(recur, nn.GRU(4, 8, batch_first=True)),
    "LSTM": lambda: as_sequence(recur, nn.LSTM(4, 4, batch_first=True, bidirectional=True)),
    "attention": lambda: as_sequence(attend, nn.MultiheadAttention(4, 2, batch_first=True)),
    "transformer": lambda: as_sequence(
        flattened, nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    ),
    "GroupNorm": lambda: nn.GroupNorm(2, 8),
    "norms": lambda: nn.Sequential(nn.BatchNorm1d(8), nn.LayerNorm(8), nn.RMSNorm(8), nn.Dropout()),
    "weight norm": lambda: parametrizations.weight_norm(nn.Linear(8, 8)),
    "spectral norm": lambda: parametrizations.spectral_norm(nn.Linear(8, 8)),
    "assertion": lambda: Wired(with_assertion),
}


@pytest.fixture(scope="module")
def ppo(embedded_ray, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ppo")
    trained(folder, ENV, "ppo", **SMALL)
    return load_trained(folder, ENV, "ppo", 0)


def runner_around(make_middle, seed=0):
    config = algorithm_around(make_middle).get_default_config().environment(ENV)
    return ColumnarRunner(config=config.debugging(seed=seed))


@pytest.mark.parametrize("name", LAYERS)
def test_standard_layers_export_for_any_batch(name, ppo, rng):
    runner = runner_around(LAYERS[name])
    session = onnxruntime.InferenceSession(to_onnx(ppo._replace(runner=runner)))
    for size in 1, 5, 100:
        rows = rng.normal(size=(size, 2)).astype(np.float32)
        expected = runner.module.policy.predict(rows).clip(-1, 1)
        np.testing.assert_allclose(*session.run(None, {"observations": rows}), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("wiring", "words"),
    [
        (lambda rows: rows / 2 if rows.max() > 1000 else rows, "torch.where"),
        (lambda rows: rows + (rows.max().item() > 1000), "by item"),
        (lambda rows: torch.stack([rows[at] for at in range(len(rows))]), "a batch of 1"),
        (torch.special.i0, "torch cannot export"),
    ],
)
def test_a_network_that_a_trace_cannot_hold_is_refused(wiring, words, ppo):
    with pytest.raises(InputError, match=words):
        to_onnx(ppo._replace(runner=runner_around(lambda: Wired(wiring))))


def test_the_check_tells_a_file_from_another_policy(ppo):
    content = to_onnx(ppo._replace(runner=runner_around(nn.Tanh)))
    with pytest.raises(InputError, match="differ from the policy"):
        require_same_actions(content, runner_around(nn.Tanh, seed=1))


@pytest.mark.usefixtures("embedded_ray")
def test_a_file_that_fails_the_check_is_not_written(cli, tmp_path):
    trained(tmp_path, ENV, {"name": "own_learners:ByLength", "label": "own"}, **SMALL)
    file = tmp_path / "policy.onnx"
    status, output = cli("export", tmp_path, "--env", ENV, "--algorithm=own", "--onnx", file)
    assert status == 2
    assert "x.size(0)" in output
    assert not file.exists()


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize(("limit", "discount"), [(2.5, 1), (2.5, 0.9), (0, 0.99)])
def test_the_budget_is_as_the_manual_computes_it(limit, discount, tmp_path):
    page = (ROOT / "docs" / "how-to" / "export.md").read_text()
    manual = {}
    exec(re.search(r"(?s)```python\n(def budget.*?)```", page)[1], manual)
    env = "tasks:Square-v0"
    trained(tmp_path, env, "ppo-saute", cost_limit=limit, budget_discount=discount, **SMALL)

    episodes = [[], [0, 0, 0], [0.5], [1, 1, 0, 0], [1, 1, 1], [3, -5], [9, 9]]
    observations = np.zeros((len(episodes), 1), np.float32)
    budgets = np.float32([manual["budget"](costs, limit, discount, 10) for costs in episodes])
    session = onnxruntime.InferenceSession(to_onnx(load_trained(tmp_path, env, "ppo-saute", 0)))
    (actions,) = session.run(None, {"observations": observations, "budget": budgets})
    expected = load_policy(tmp_path, env, "ppo-saute")(observations, costs=episodes)
    np.testing.assert_allclose(actions, expected, atol=1e-6)
    assert np.ptp(expected) > 0.001
