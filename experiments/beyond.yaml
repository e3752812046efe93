# The near-optimal override beside the paper's three, and how far each is from the optimum.
envs: [fixed-wing, car]
algorithms: [bf-single, bf-line, bf-lag, bf-optimal]
seeds: [0, 1, 2, 3, 4]
epochs: 200
steps_per_epoch: 30_000
gap_states: 500
