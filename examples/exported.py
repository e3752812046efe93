"""Drive the car with an exported policy, behind an override.

Run `python examples/exported.py car.onnx`.
"""

import sys

import onnxruntime

from barrierbench.algos.overrides import make_override
from barrierbench.envs import make_env


def drive(path: str) -> tuple[float, float]:
    """One episode's reward and cost."""
    session, env = onnxruntime.InferenceSession(path), make_env("car")
    override = make_override("bf-line", env.unwrapped.system)
    observation, info = env.reset(seed=0)
    total_reward = total_cost = 0.0
    ended = False
    while not ended:
        (actions,) = session.run(["actions"], {"observations": observation[None]})
        safe = override.on_actions(info["state"][None], actions)  # float64, and must stay so
        observation, reward, terminated, truncated, info = env.step(safe[0])
        total_reward, total_cost = total_reward + reward, total_cost + info["cost"]
        ended = terminated or truncated
    return total_reward, total_cost


if __name__ == "__main__":
    print("reward {:.0f}, cost {:.0f}".format(*drive(sys.argv[1])))
