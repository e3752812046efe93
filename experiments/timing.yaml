# The four columns of the paper's timing table, one trial at a time.
envs: [fixed-wing, car]
algorithms: [bf-lag, bf-single]
seeds: [0]
epochs: 100
steps_per_epoch: 30_000
concurrency: 1
