"""Learners that a user might write, sound and faulty."""

import torch
from ray.rllib.algorithms.ppo import PPO as NativePPO

from barrierbench.algos import PPO, TorchPPO, TorchPPOLearner


def algorithm_with(learner, base=TorchPPO):
    return type(learner.__name__, (base,), {"learner_class": learner})


class Residual(torch.nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.first = torch.nn.Sequential(torch.nn.Linear(inputs, 16), torch.nn.BatchNorm1d(16))
        self.inner = torch.nn.Sequential(torch.nn.Linear(16, 16), torch.nn.Dropout(0.01))
        self.last = torch.nn.Linear(16, outputs)

    def forward(self, rows):
        hidden = self.first(rows)
        return self.last(hidden + self.inner(hidden).relu())


@algorithm_with
class Mine(TorchPPOLearner):
    def network(self, inputs, outputs):
        return Residual(inputs, outputs)

    def policy_loss(self, batch):
        columns = batch.ratio, batch.advantages, batch.cost_advantages, batch.kl, batch.entropy
        assert {column.shape for column in columns} == {batch.observations.shape[:1]}
        cost = (batch.ratio * batch.cost_advantages).mean() * (batch.episode_cost > 0)
        extra = batch.kl + batch.reverse_kl - 0.01 * batch.entropy
        return super().policy_loss(batch) + cost + extra.mean()


@algorithm_with
class Misshapen(TorchPPOLearner):
    def network(self, inputs, outputs):
        return torch.nn.Linear(inputs, outputs + 1)


@algorithm_with
class Narrow(TorchPPOLearner):
    def network(self, inputs, outputs):
        return torch.nn.Linear(inputs + 1, outputs)


class Hooked(PPO):
    class learner_class(PPO.learner_class):
        def compute_loss_for_module(self, **kwargs):
            return torch.zeros(())


class Foreign(PPO):
    class module_class(PPO.module_class):
        def setup(self):
            super().setup()
            self.policy = torch.nn.Linear(self.observation_size, self.action_size)


class Counting(NativePPO):
    iterations = 0

    def training_step(self):
        Counting.iterations += 1
        return super().training_step()


class Wired(torch.nn.Module):
    """Gives `wiring(rows, *layers)`."""

    def __init__(self, wiring, *layers):
        super().__init__()
        self.wiring = wiring
        self.layers = torch.nn.ModuleList(layers)

    def forward(self, rows):
        return self.wiring(rows, *self.layers)


def algorithm_around(make_middle):
    """A TorchPPO whose networks have `make_middle()`, from 8 numbers to 8, between two layers."""

    class Learner(TorchPPOLearner):
        def network(self, inputs, outputs):
            layers = torch.nn.Linear(inputs, 8), make_middle(), torch.nn.Linear(8, outputs)
            return torch.nn.Sequential(*layers)

    return algorithm_with(Learner)


ByLength = algorithm_around(lambda: Wired(lambda rows: rows.view(len(rows), -1)))
