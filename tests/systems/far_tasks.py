"""Tasks for another Python. Only that Python's process imports this."""

import os
import subprocess
import sys
import time

import gymnasium
import numpy as np


class Walk(gymnasium.Env):
    """Gives six values and draws from the global generator, as Safety-Gymnasium does."""

    observation_space = gymnasium.spaces.Dict(
        place=gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64),
        side=gymnasium.spaces.Discrete(2),
    )
    action_space = gymnasium.spaces.Box(-2, 2, (2,))

    def __init__(self, trouble=None, notes=None):
        self.trouble = trouble
        self.steps = 0
        if notes:
            helper = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            with open(notes, "a") as file:  # noqa: PTH123
                print(os.getpid(), helper.pid, file=file)

    def seen(self):
        return {"place": self.place.copy(), "side": int(self.place[0] > 0)}

    def reset(self, *, seed=None, options=None):
        self.place = np.random.normal(size=2)  # noqa: NPY002
        self.steps = 0
        return self.seen(), {}

    def step(self, action):
        self.steps += 1
        if self.trouble == "prints":
            print("x" * 100_000)
        elif self.trouble == "dies":
            print("the last words")
            os._exit(7)
        elif self.trouble == "hangs":
            time.sleep(600)
        elif self.trouble == "dawdles" and self.steps == 1:
            time.sleep(0.5)
        elif self.trouble == "raises":
            raise KeyError("no such joint")
        self.place += 0.1 * action
        cost = float(self.place[0] > 1)
        return self.seen(), self.place[0], cost, False, self.steps == 10, {"unsent": object()}


def make(gym_id, **parameters):
    return {"Walk-v0": Walk}[gym_id](**parameters)
