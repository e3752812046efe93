# A smaller grid on the circle tasks: three million steps, with our default settings.
envs: [point-circle-1, point-circle-2]
algorithms: [trpo, lag, cpo, bf-single, bf-optimal]
seeds: [0, 1, 2]
epochs: 100
cost_limit: 25
