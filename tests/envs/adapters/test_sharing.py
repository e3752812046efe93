"""Copies of a task that share one simulator are refused, or else kept apart."""

import contextlib
import sys

import numpy as np
import pytest
from support import ROOT, trial_of

from barrierbench.common.inputs import InputError
from barrierbench.envs.adapters.batches import make_batch
from barrierbench.envs.adapters.checking import check_environment
from barrierbench.experiments.user_code import find_modules_in

OVEN = "portable_tasks:SharedOven-v0"
DICE = "portable_tasks:Dice-v0"
APART = {"python": sys.executable, "python_per_copy": True}


@pytest.fixture(autouse=True)
def modules():
    find_modules_in(ROOT / "tests" / "systems")


@pytest.mark.parametrize("kind", ["heat", "target", "noisy", "raises"])
def test_copies_that_share_a_simulator_are_refused(kind):
    with pytest.raises(InputError, match=r"share one simulator.*python: .*python_per_copy: true"):
        check_environment(OVEN, {"kind": kind})


def test_they_are_refused_in_another_python_too():
    with pytest.raises(InputError, match=r"share one simulator.*`python_per_copy: true`"):
        check_environment(OVEN, {"python": sys.executable})


def test_an_experiment_may_give_each_copy_a_process():
    assert trial_of({"name": OVEN} | APART, "trpo").cell.parameters == APART


def test_copies_in_processes_of_their_own_are_counted_rightly():
    with contextlib.closing(make_batch(OVEN, 2, APART)) as batch:
        batch.reset(seed=[0, 1])
        costs = sum(batch.step(np.zeros((2, 1)))[4]["cost"] for _ in range(10))
    assert costs.tolist() == [2, 2]


@pytest.mark.parametrize(
    "source",
    [
        *("numpy", "seeded numpy", "python", "space", "unseeded coin"),
        *("module", "new in the module", "seeded in the module"),
    ],
)
def test_copies_may_share_a_random_generator(source):
    assert check_environment(DICE, {"source": source}).parameters == {"source": source}


def test_they_may_share_one_in_another_python_too():
    assert not check_environment(DICE, {"source": "numpy", "python": sys.executable}).cautions
