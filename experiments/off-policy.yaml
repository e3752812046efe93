# SAC with a multiplier on a public benchmark, with the settings of FSRL's results.
envs: [half-cheetah-velocity]
algorithms: [sac-lag]
seeds: [0, 1, 2]
epochs: 50
steps_per_epoch: 20_000
cost_limit: 25
scale_free: false
