"""A task in another Python trains, repeats, plays and resumes."""

import sys

import pytest
from support import ROOT, trained, untimed

from barrierbench.bench.records.study import Study
from barrierbench.bench.run.training import Training
from barrierbench.experiments.user_code import find_modules_in


def train(folder):
    find_modules_in(ROOT / "tests" / "systems")
    env = {"name": "far_tasks:Walk-v0", "label": "walk", "python": sys.executable}
    return trained(folder, [env], "trpo", epochs=2, steps_per_epoch=200, num_envs=4, critic_steps=2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("walk")


@pytest.fixture(scope="module", autouse=True)
def metrics(embedded_ray, folder):
    return train(folder)


def test_a_seed_repeats_the_run(metrics, tmp_path):
    assert untimed(train(tmp_path)).equals(untimed(metrics))


def test_it_plays(folder, cli):
    status, output = cli("play", folder, "--env", "walk", "--algorithm", "trpo")
    assert status == 0, output


def test_it_resumes(folder, tmp_path):
    trial = Study.load(folder).trials[0]
    interrupted = Training(trial, str(tmp_path))
    interrupted.advance(0)
    interrupted.close()
    resumed = Training(trial, str(tmp_path))
    resumed.advance(1e9)
    resumed.close()
    assert [row["env_steps"] for row in resumed.history] == [200, 400]
