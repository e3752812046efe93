# Every algorithm at a small size: about five minutes on two cores.
envs: [fixed-wing, car]
algorithms: [trpo, lag, fac, cpo, usl, bf-single, bf-line, bf-lag]
seeds: [0, 1]
epochs: 40
steps_per_epoch: 30_000
