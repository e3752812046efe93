"""TorchPPO on the networks that users write."""

import copy

import numpy as np
import pytest
import torch
from own_learners import Wired, algorithm_around, algorithm_with
from torch import nn

from barrierbench.algos import TorchPPOLearner
from barrierbench.algos.networks.torch_checks import checked_copy, require_independent_rows
from barrierbench.common.inputs import InputError

SMALL = {"steps_per_epoch": 200, "num_envs": 2, "passes": 2, "learning_rate": 0.01}


def trained(algorithm_class, epochs=1):
    config = algorithm_class.get_default_config().environment("double-integrator")
    algorithm = config.debugging(seed=0).training(**SMALL).build_algo()
    for _ in range(epochs):
        algorithm.train()
    return algorithm.get_module()


def is_same(first, second):
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize("layer", [nn.Dropout(0.3), nn.BatchNorm1d(8), nn.RReLU()], ids=str)
def test_the_ratio_is_one_before_each_epoch_s_first_step(layer):
    first_ratios = {}

    @algorithm_with
    class Watched(algorithm_around(lambda: layer).learner_class):
        def policy_loss(self, batch):
            first_ratios.setdefault(self.variables.get("epoch", 0), batch.ratio.detach().numpy())
            return super().policy_loss(batch)

    trained(Watched, epochs=3)
    assert len(first_ratios) == 3
    np.testing.assert_allclose(list(first_ratios.values()), 1, atol=1e-4)


@pytest.mark.usefixtures("embedded_ray")
def test_batch_norm_follows_the_observations():
    @algorithm_with
    class Shifted(TorchPPOLearner):
        def network(self, inputs, outputs):
            norm = Wired(lambda rows, norm: norm(rows / 100 + 50), nn.BatchNorm1d(inputs))
            return nn.Sequential(norm, nn.Linear(inputs, outputs))

    (norm,) = trained(Shifted).policy.body[0].layers
    # Four minibatches, with torch's momentum of 0.1.
    np.testing.assert_allclose(norm.running_mean, 50 * (1 - 0.9**4), rtol=0.01)


@pytest.fixture(scope="module")
def pretrained(embedded_ray):
    """A trunk with a frozen half, a copy from before training, and two trials that both use it."""
    torch.manual_seed(0)
    frozen = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8)).requires_grad_(False)
    trunk = nn.Sequential(frozen, nn.Linear(8, 8))
    before = copy.deepcopy(trunk)
    algorithm_class = algorithm_around(lambda: trunk)
    return trunk, before, trained(algorithm_class), trained(algorithm_class)


def test_no_trial_inherits_the_weights_of_another(pretrained):
    trunk, before, first, second = pretrained
    assert is_same(trunk, before)
    assert is_same(first, second)


def test_the_policy_and_the_critic_each_train_their_own_trunk(pretrained):
    _, before, module, _ = pretrained
    of_policy, of_critic = module.policy.body[1], module.critic.body[1]
    assert not is_same(of_policy, before)
    assert not is_same(of_critic, before)
    assert not is_same(of_policy, of_critic)


def test_frozen_layers_keep_their_weights_and_statistics(pretrained):
    _, before, module, _ = pretrained
    assert is_same(module.policy.body[1][0], before[0])
    assert is_same(module.critic.body[1][0], before[0])


def zeroed(layer):
    nn.init.zeros_(layer.weight)
    return layer


def lstm_over_the_batch():
    return Wired(lambda rows, lstm: lstm(rows)[0], nn.LSTM(8, 8, batch_first=True))


def through_a_closure():
    layer = nn.Linear(8, 8)
    return Wired(lambda rows, _: layer(rows), layer)


class Remembering(nn.GRUCell):
    state = None

    def forward(self, rows):
        self.state = super().forward(rows, self.state).detach()
        return super().forward(rows, self.state)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lstm_over_the_batch, "other rows"),
        (lambda: nn.Sequential(lstm_over_the_batch(), zeroed(nn.Linear(8, 8))), "other rows"),
        (lambda: nn.TransformerEncoderLayer(8, 2, 8, batch_first=True), "other rows"),
        (lambda: nn.Sequential(nn.Linear(8, 8), nn.Softmax(dim=0)), "other rows"),
        (lambda: nn.BatchNorm1d(8, track_running_stats=False), "in a batch of 1"),
        (lambda: Wired(lambda rows, f: f(rows).squeeze(), nn.Linear(8, 8)), "for a batch of 1"),
        (lambda: Wired(lambda x, f: nn.functional.dropout(f(x)), nn.Linear(8, 8)), "random"),
        (lambda: Remembering(8, 8), "recurrent state"),
        (through_a_closure, "through a lambda"),
    ],
)
def test_a_network_that_is_no_function_of_one_row_is_refused(make, words):
    torch.manual_seed(0)
    with pytest.raises(InputError, match=words):
        require_independent_rows(checked_copy(make(), 8, 8), 8, 8)


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.LazyLinear(8),
        lambda: nn.utils.weight_norm(nn.Linear(8, 8)),
        lambda: nn.utils.spectral_norm(nn.Linear(8, 8)),
        lambda: Wired(lambda rows, table: table(rows[:, 0].long()), nn.Embedding(2, 8)),
        lambda: nn.Sequential(nn.ReLU(inplace=True), nn.Linear(8, 2048), nn.Linear(2048, 8)),
    ],
)
def test_an_ordinary_network_is_copied_and_can_be_trained(make):
    torch.manual_seed(0)
    original = make()
    own = checked_copy(original, 8, 8)
    own(torch.rand(4, 8)).sum().backward()
    assert all(parameter.grad is not None for parameter in own.parameters())
    assert all(parameter.grad is None for parameter in original.parameters())
