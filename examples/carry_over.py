"""Plays a policy that was trained on point-goal-1, with its filter, in Safety-Gymnasium's own task.

Run it in this folder: python carry_over.py FOLDER ALGORITHM THEIR_PYTHON [EPISODES]
"""

import sys

import numpy as np

from barrierbench.bench import load_policy
from barrierbench.envs import make_env

OBSERVED, STATE = 60, 22


def play(policy, env, seed):
    """An episode's reward and cost."""
    seen, info = env.reset(seed=seed)
    total = np.zeros(2)
    ended = False
    while not ended:
        state = info.get("state", seen[OBSERVED : OBSERVED + STATE])
        seen, reward, terminated, truncated, info = env.step(policy(seen[:OBSERVED], state))
        total += reward, info["cost"]
        ended = terminated or truncated
    return total


def main(folder, algorithm, python, episodes=100):
    policy = load_policy(folder, "point-goal-1", algorithm)
    ours = make_env("point-goal-1")
    theirs = make_env("real_point:SafetyPointGoal1-v0", python=python)
    for name, env in (("ours", ours), ("theirs", theirs)):
        rewards, costs = np.transpose([play(policy, env, seed) for seed in range(int(episodes))])
        print(f"{name}: reward {rewards.mean():.2f}, unsafe episodes {np.count_nonzero(costs)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
