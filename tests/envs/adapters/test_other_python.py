"""Tasks in another process. Here its Python is ours; tests/slow has a real other one."""

import contextlib
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import ROOT, is_alive, wait_for

from barrierbench.common.inputs import InputError
from barrierbench.envs import make_env
from barrierbench.envs.adapters.batches import make_batch
from barrierbench.envs.adapters.checking import check_environment
from barrierbench.experiments.user_code import find_modules_in

WALK = "far_tasks:Walk-v0"


@pytest.fixture(autouse=True)
def modules():
    find_modules_in(ROOT / "tests" / "systems")


def batch_of(count=2, **parameters):
    return contextlib.closing(make_batch(WALK, count, {"python": sys.executable} | parameters))


def test_steps_come_back_whole_and_a_seed_repeats_them():
    with batch_of() as batch:
        first, _ = batch.reset(seed=[1, 2])
        observations, rewards, terminated, truncated, info = batch.step(np.ones((2, 2)))
        np.testing.assert_allclose(observations[:, :2], first[:, :2] + 0.2)
        np.testing.assert_array_equal(rewards, observations[:, 0])
        np.testing.assert_array_equal(info["cost"], observations[:, 0] > 1)
        assert not (terminated | truncated).any()
        np.testing.assert_array_equal(batch.reset(seed=[1, 2])[0], first)


def test_a_task_that_prints_does_no_harm(capfd):
    with batch_of(trouble="prints") as batch:
        batch.reset(seed=[1, 2])
        for _ in range(20):
            batch.step(np.ones((2, 2)))
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"trouble": "dies"}, "ended with the status 7. It last printed: the last words"),
        ({"trouble": "raises"}, "failed in step: KeyError: 'no such joint'"),
        ({"python": "/no/such/python"}, "cannot start /no/such/python"),
        ({"python_timeout": 0}, "python_timeout: must be greater than 0"),
        ({"colour": 1}, "failed in make: TypeError"),
    ],
)
def test_a_fault_is_named(parameters, message):
    with pytest.raises(InputError, match=message):
        check_environment(WALK, {"python": sys.executable} | parameters)


def processes_in(notes):
    return [psutil.Process(int(number)) for number in notes.read_text().split()]


def test_a_task_that_hangs_is_named_and_ended(tmp_path):
    with batch_of(1, trouble="hangs", notes=str(tmp_path / "notes")) as batch:
        processes = processes_in(tmp_path / "notes")
        batch.reset(seed=[0])
        batch.envs[0].child._timeout = 0.2
        with pytest.raises(InputError, match=r"no answer for 0\.2 s.*python_timeout"):
            batch.step(np.ones((1, 2)))
    wait_for(lambda: not any(map(is_alive, processes)), "their end")


def test_a_hanging_task_does_not_outlive_a_trial_that_is_killed(tmp_path):
    notes = tmp_path / "notes"
    parameters = {"python": sys.executable, "trouble": "hangs", "notes": str(notes)}
    program = f"""
from barrierbench.envs.adapters.batches import make_batch
batch = make_batch({WALK!r}, 1, {parameters!r})
batch.reset(seed=[0])
print(flush=True)
batch.step([[0.0, 0.0]])"""
    command = [sys.executable, "-c", program]
    with subprocess.Popen(
        command, cwd=Path(ROOT, "tests", "systems"), stdout=subprocess.PIPE
    ) as trial:
        trial.stdout.readline()
        processes = processes_in(notes)
        trial.kill()
    wait_for(lambda: not any(map(is_alive, processes)), "their end")


def test_a_task_of_safety_gymnasium_points_to_the_recipe():
    for name in ("SafetyCarGoal1-v0", "safety_gymnasium:SafetyCarGoal1-v0"):
        with pytest.raises(InputError, match=r"python: PATH.*In another Python"):
            make_batch(name, 1, {})


def test_make_env_takes_a_python_too():
    with make_env(WALK, python=sys.executable) as env:
        observation, _ = env.reset(seed=0)
        assert observation in env.observation_space
        assert env.step(np.zeros(2))[4] == {"cost": float(observation["place"][0] > 1)}


def test_an_interrupted_step_does_not_answer_for_the_next():
    with make_env(WALK, python=sys.executable, trouble="dawdles") as env:
        start, _ = env.reset(seed=0)
        usual = signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        with pytest.raises(KeyboardInterrupt):
            env.step(np.ones(2))
        signal.signal(signal.SIGALRM, usual)
        np.testing.assert_allclose(env.step(np.ones(2))[0]["place"], start["place"] + 0.2)


def test_a_seed_repeats_a_task_that_depends_on_the_hash_seed(monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "random")
    rewards = []
    for _ in range(2):
        with make_env("portable_tasks:Dice-v0", python=sys.executable, source="hash") as env:
            env.reset(seed=0)
            rewards.append(env.step(np.zeros(1))[1])
    assert rewards[0] == rewards[1]
