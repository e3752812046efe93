"""A user's project in which every file that a trial needs is somewhere awkward."""

import pandas as pd
from support import ROOT

MODULE = """
from pathlib import Path
import gymnasium, numpy as np
from tasks import Engines, Wage

class Beside(Wage):
    def step(self, action):
        level = 1
        self.pay = float(np.loadtxt(Path(__file__).parent / f"level{level}.csv"))
        return super().step(action)

gymnasium.register("Beside-v0", Beside, max_episode_steps=10)
"""
EXPERIMENT = """
envs:
  - {name: "mine:Beside-v0", label: beside}
  - {name: "mine:Wage-v0", label: relative, path: ../data/pay.txt}
  - {name: "mine:Wage-v0", label: zoné, zones: {pay: {1: 0.5, "1.0": 7}}}
  - {name: "mine:Engines-v0", label: engines, cost_limit: {heat: 2, noise: 7}}
algorithms: [lag]
seeds: 0
epochs: 2
steps_per_epoch: 100
num_envs: 2
critic_steps: 1
concurrency: 1
"""
EDITED_LEARNER = """
from barrierbench.algos import TRPO, TRPOLearner

class Learner(TRPOLearner):
    def improve(self, rollout, advantages):
        return super().improve(rollout, advantages) | {{"edition": {edition}}}

class Mine(TRPO):
    learner_class = Learner
"""


def write_project(root):
    """Returns the working directory, from which the experiment is sub/study.yaml."""
    files = {
        "work/sub/mine.py": MODULE,
        "work/sub/tasks.py": (ROOT / "tests" / "systems" / "tasks.py").read_text(),
        "work/sub/study.yaml": EXPERIMENT,
        "work/sub/level1.csv": "3",
        "work/sub/private.txt": "n0b0dy asked for this",
        "work/mine.py": "raise ImportError('this is the namesake')",
        "data/pay.txt": "2.5",
    }
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, encoding="utf-8")
    return root / "work"


def assert_trained_as_written(out):
    metrics = pd.read_csv(out / "report" / "metrics.csv")
    rewards = metrics[metrics.env != "engines"].groupby("env").episode_reward.mean()
    assert rewards.to_dict() == {"beside": 30, "relative": 25, "zoné": 5}
    costs = pd.read_csv(out / "report" / "tables" / "costs.csv")
    assert costs[["cost", "limit"]].to_numpy().tolist() == [["heat", 2], ["noise", 7]]
    assert (out / "report" / "figures" / "engines-costs.png").exists()
