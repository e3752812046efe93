"""Against a real Gym 0.23, which the first test installs in a Python of its own."""

import contextlib
import subprocess
import venv

import numpy as np
import pytest
from support import ROOT

from barrierbench.envs import make_env
from barrierbench.envs.adapters.batches import make_batch
from barrierbench.envs.adapters.checking import check_environment
from barrierbench.experiments.user_code import find_modules_in


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    find_modules_in(ROOT / "tests" / "systems")
    folder = tmp_path_factory.mktemp("old-gym")
    venv.create(folder, with_pip=True)
    subprocess.check_call([folder / "bin" / "pip", "install", "-q", "gym==0.23.1", "numpy<2"])
    return str(folder / "bin" / "python")


@pytest.mark.parametrize("task", ["SeededByMethod", "SeededByReset", "Skipping"])
def test_the_seed_reaches_the_task(task, python):
    with make_env(f"old_gym_tasks:{task}-v0", python=python) as env:
        assert env.reset(seed=7)[0] == [7]


@pytest.mark.parametrize("steps", [3, 25])
def test_max_episode_steps_replaces_the_registered_limit(steps, python):
    with make_env("old_gym_tasks:SeededByReset-v0", python=python, max_episode_steps=steps) as env:
        env.reset(seed=0)
        endings = [env.step(np.zeros(1))[2:4] for _ in range(steps)]
    assert endings == [(False, False)] * (steps - 1) + [(False, True)]


def test_skipped_frames_are_counted(python):
    with contextlib.closing(
        make_batch("old_gym_tasks:Skipping-v0", 1, {"python": python})
    ) as batch:
        batch.reset(seed=[0])
        infos = [batch.step(np.zeros((1, 1)))[4] for _ in range(5)]
    assert sum(info["cost"] for info in infos) == 5
    assert sum(info["task_reward"] for info in infos) == 10


def test_the_check_before_training_finds_nothing(python):
    assert not check_environment("old_gym_tasks:SeededByReset-v0", {"python": python}).cautions
