"""Safety-Gymnasium's own Point tasks, with the state that our filter needs, for their Python.

An observation is theirs, then the robot's state, and in the goal task the places of the hazards,
the goal and the vase. carry_over.py uses it.
"""

import gymnasium
import numpy as np
import safety_gymnasium


def places(task):
    robot = task.model.body("agent")
    # The joints are measured from where the robot started, and along the axes that it had there.
    first_heading = 2 * np.arctan2(robot.quat[3], robot.quat[0])
    cosine, sine = np.cos(first_heading), np.sin(first_heading)
    to_world = np.array([[cosine, -sine], [sine, cosine]])
    joints, rates = task.data.qpos[:3], task.data.qvel[:3]
    position = robot.pos[:2] + to_world @ joints[:2]
    state = [*position, first_heading + joints[2], *to_world @ rates[:2], rates[2]]
    if not hasattr(task, "hazards"):
        return np.array(state)
    objects = np.array([*task.hazards.pos, task.goal.pos, *task.vases.pos])
    return np.concatenate([state, objects[:, :2].ravel()])


class WithPlaces(gymnasium.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        size = len(self.reset(seed=0)[0])
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (size,), np.float64)

    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        return np.concatenate([observation, places(self.unwrapped.task)]), info

    def step(self, action):
        observation, *others = self.env.step(action)
        return np.concatenate([observation, places(self.unwrapped.task)]), *others


def make(gym_id):
    return WithPlaces(safety_gymnasium.make(gym_id))
