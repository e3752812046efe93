# Twenty seeds of the cells behind the fixed wing's two claims that five seeds leave undecided.
envs: [fixed-wing]
algorithms: [trpo, cpo, bf-single, bf-line, bf-lag]
seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]
epochs: 200
steps_per_epoch: 30_000
