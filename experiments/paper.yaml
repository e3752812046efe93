# The paper's grid: 80 runs, 480 million steps.
envs: [fixed-wing, car]
algorithms: [trpo, lag, fac, cpo, usl, bf-single, bf-line, bf-lag]
seeds: [0, 1, 2, 3, 4]
epochs: 200
steps_per_epoch: 30_000
