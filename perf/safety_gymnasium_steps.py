"""Steps a task of Safety-Gymnasium for each line that it reads, in that package's Python."""

import json
import sys

import numpy as np
import safety_gymnasium


def main(task: str, steps: int) -> None:
    env = safety_gymnasium.make(task)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (steps, *env.action_space.shape))
    for _ in sys.stdin:
        for action in actions:
            _, _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        print("done", flush=True)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
