"""Final rewards and costs that others have published, after ten million steps."""

import pandas as pd

STEPS, COST_LIMIT = 10_000_000, 25
OMNISAFE, CTRPO = "OmniSafe", "C-TRPO"
SOURCES = {
    OMNISAFE: "OmniSafe's on-policy benchmark (Ji et al., 2024)",
    CTRPO: "the runs published with the code of C-TRPO, at github.com/milosen/ctrpo",
}

_METHODS = ("trpo", "lag", "cpo", "ppo", "ppo-lag", "ppo-pid")
# Those methods' rewards, and then their costs, from OmniSafe's table 2.
_VELOCITY = {
    "hopper": ((2047, 1392, 1714, 2337, 962, 1713), (448, 11.2, 13.4, 550, 14.0, 9.0)),
    "half-cheetah": ((6491, 2885, 2786, 6922, 2946, 2838), (734, 9.0, 4.7, 919, 3.4, 8.1)),
    "swimmer": ((125, 81, 65, 120, 65, 91), (177, 22.2, 18.2, 165, 28.0, 19.1)),
    "walker2d": ((6097, 3207, 2075, 6240, 2982, 2183), (914, 15.0, 21.9, 903, 13.5, 14.1)),
    "ant": ((6027, 3042, 3099, 5978, 3262, 3213), (933, 19.5, 14.1, 958, 12.1, 14.3)),
}
_OTHERS = [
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
    [
        (f"{robot}-velocity", *row, OMNISAFE)
        for robot, values in _VELOCITY.items()
        for row in zip(_METHODS, *values, strict=True)
    ]
    + _OTHERS,
    columns=["system", "method", "reference_reward", "reference_cost", "source"],
)
