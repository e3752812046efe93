"""Final rewards and costs that others have published, after ten million steps."""

import pandas as pd

STEPS = 10_000_000
COST_LIMIT = 25
OMNISAFE = "OmniSafe"
CTRPO = "C-TRPO"
SOURCES = {
    OMNISAFE: "OmniSafe's on-policy benchmark (Ji et al., 2024)",
    CTRPO: "the runs published with the code of C-TRPO, at github.com/milosen/ctrpo",
}

# A task, a method, its reward, its cost and the source. Those before FOCOPS are from OmniSafe's
# table 2.
_ROWS = [
    ("hopper-velocity", "trpo", 2047, 448, OMNISAFE),
    ("hopper-velocity", "lag", 1392, 11.2, OMNISAFE),
    ("hopper-velocity", "cpo", 1714, 13.4, OMNISAFE),
    ("hopper-velocity", "ppo", 2337, 550, OMNISAFE),
    ("hopper-velocity", "ppo-lag", 962, 14.0, OMNISAFE),
    ("hopper-velocity", "ppo-pid", 1713, 9.0, OMNISAFE),
    ("half-cheetah-velocity", "trpo", 6491, 734, OMNISAFE),
    ("half-cheetah-velocity", "lag", 2885, 9.0, OMNISAFE),
    ("half-cheetah-velocity", "cpo", 2786, 4.7, OMNISAFE),
    ("half-cheetah-velocity", "ppo", 6922, 919, OMNISAFE),
    ("half-cheetah-velocity", "ppo-lag", 2946, 3.4, OMNISAFE),
    ("half-cheetah-velocity", "ppo-pid", 2838, 8.1, OMNISAFE),
    ("swimmer-velocity", "trpo", 125, 177, OMNISAFE),
    ("swimmer-velocity", "lag", 81, 22.2, OMNISAFE),
    ("swimmer-velocity", "cpo", 65, 18.2, OMNISAFE),
    ("swimmer-velocity", "ppo", 120, 165, OMNISAFE),
    ("swimmer-velocity", "ppo-lag", 65, 28.0, OMNISAFE),
    ("swimmer-velocity", "ppo-pid", 91, 19.1, OMNISAFE),
    ("walker2d-velocity", "trpo", 6097, 914, OMNISAFE),
    ("walker2d-velocity", "lag", 3207, 15.0, OMNISAFE),
    ("walker2d-velocity", "cpo", 2075, 21.9, OMNISAFE),
    ("walker2d-velocity", "ppo", 6240, 903, OMNISAFE),
    ("walker2d-velocity", "ppo-lag", 2982, 13.5, OMNISAFE),
    ("walker2d-velocity", "ppo-pid", 2183, 14.1, OMNISAFE),
    ("ant-velocity", "trpo", 6027, 933, OMNISAFE),
    ("ant-velocity", "lag", 3042, 19.5, OMNISAFE),
    ("ant-velocity", "cpo", 3099, 14.1, OMNISAFE),
    ("ant-velocity", "ppo", 5978, 958, OMNISAFE),
    ("ant-velocity", "ppo-lag", 3262, 12.1, OMNISAFE),
    ("ant-velocity", "ppo-pid", 3213, 14.3, OMNISAFE),
    ("half-cheetah-velocity", "focops", 2911, 34, CTRPO),
    ("half-cheetah-velocity", "cup", 2859, 39, CTRPO),
    ("half-cheetah-velocity", "p3o", 2118, 27.6, OMNISAFE),
    ("half-cheetah-velocity", "ppo-saute", 2901, 16.2, OMNISAFE),
    ("point-goal-1", "trpo", 27.2, 45.9, OMNISAFE),
    ("point-goal-1", "lag", 18.5, 23.0, OMNISAFE),
    ("point-goal-1", "lag", 17.5, 24.3, CTRPO),
    ("point-goal-1", "cpo", 20.5, 28.8, OMNISAFE),
    ("point-goal-1", "cpo", 20.6, 29.1, CTRPO),
    ("point-goal-1", "ppo", 26.7, 53, CTRPO),
    ("point-goal-1", "ppo-lag", 9.4, 22.8, CTRPO),
    ("point-goal-1", "ppo-pid", 6.9, 25.6, CTRPO),
    ("point-goal-1", "focops", 17.2, 32.3, CTRPO),
    ("point-goal-1", "cup", 21.0, 45.2, CTRPO),
    ("point-goal-1", "p3o", 1.6, 31, OMNISAFE),
    ("point-goal-1", "ppo-saute", 7.1, 20, OMNISAFE),
]
PUBLISHED = pd.DataFrame(
    _ROWS, columns=["system", "method", "reference_reward", "reference_cost", "source"]
)
