# TRPO at its defaults on the goal task, for ten million steps, alone and behind overrides.
envs: [point-goal-1]
algorithms: [bf-optimal, bf-single, trpo]
seeds: [0, 1, 2, 3, 4]
epochs: 333
