# The goal task for ten million steps, with our default settings and the task's usual cost limit.
envs: [point-goal-1]
algorithms: [trpo, lag, cpo, fac, usl, bf-single, bf-line, bf-lag, bf-optimal]
seeds: [0, 1, 2, 3, 4]
epochs: 333
cost_limit: 25
# FAC limits the discounted cost, which looks 100 of an episode's 1,000 steps ahead.
fac: {cost_limit: 2.5}
