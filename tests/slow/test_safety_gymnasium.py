"""Against the real Safety-Gymnasium, in the Python that `make test-slow` makes for it."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import ROOT, trained

from barrierbench.envs import make_env, make_system
from barrierbench.envs.systems.point import goal
from barrierbench.experiments.user_code import find_modules_in

PYTHON = str(ROOT / ".venv-safety" / "bin" / "python")


@pytest.mark.parametrize("name", ["point-goal-1", "point-circle-1", "point-circle-2"])
def test_each_step_of_an_episode_is_the_real_one(name, rng):
    find_modules_in(ROOT / "examples")
    system = make_system(name)
    is_goal = name == "point-goal-1"
    size = 60 if is_goal else 28
    world = system.start(rng)
    compared = costly = 0
    with make_env(f"real_point:Safety{type(system).__name__}-v0", python=PYTHON) as real:
        seen, _ = real.reset(seed=3)
        for step in range(system.horizon):
            places = seen[size:]
            world[: len(places)] = places
            if is_goal:
                # Towards the goal's strongest bin, through whatever lies between.
                action = [1.0, np.sin((seen[12:28].argmax() + 0.5) * np.pi / 8)]
            else:
                action = [1.0, 0.25]
            action = np.clip(action + rng.normal(0, 0.5, 2), -1, 1)
            seen, reward, terminated, truncated, info = real.step(action)
            moved, rewards, _ = system.advance(world[None], action[None])
            assert (terminated or truncated) == (step == system.horizon - 1)
            if is_goal and np.hypot(*(world[:2] - world[goal.VASE : goal.VASE + 2])) < 0.35:
                continue
            np.testing.assert_allclose(moved[0, :6], seen[size : size + 6], rtol=0, atol=1e-9)
            assert rewards[0] == pytest.approx(reward, abs=1e-9)
            assert (system.margin(moved[:, : system.state_size])[0] < 0) == (info["cost"] > 0)
            # With the real goal, if that was drawn anew, and the real vase, if that still slides.
            moved[0, 6 : len(places)] = seen[size + 6 :]
            np.testing.assert_allclose(system.observe(moved)[0], seen[:size], rtol=1e-5, atol=1e-5)
            compared += 1
            costly += info["cost"] > 0
    assert compared > 0.7 * system.horizon
    assert costly > 0


def test_a_filter_carries_over(embedded_ray, tmp_path):
    trained(tmp_path, "point-goal-1", "bf-single", epochs=8, final_episodes=0)
    command = [sys.executable, "carry_over.py", tmp_path, "bf-single", PYTHON, "3"]
    output = subprocess.check_output(command, cwd=ROOT / "examples", text=True)
    assert re.search(r"theirs: reward \S+, unsafe episodes 0\n", output)


def test_the_manual_s_recipe_trains_on_the_car(no_ray, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    small = ["--set", "epochs=2", "--set", "steps_per_epoch=1000", "--set", "num_envs=1"]
    status, output = cli("run", "examples/safety_car.yaml", "--out", tmp_path, *small)
    assert status == 0, output
    metrics = pd.read_csv(tmp_path / "metrics.csv.gz")
    assert metrics.episode_length.tolist() == [1000, 1000]
    assert metrics.episode_cost.notna().all()
