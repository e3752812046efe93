# What a penalty for each correction costs in reward, and gains in safety without the override.
envs: [fixed-wing, car]
algorithms: [bf-line]
override_penalty: [0, 1, 3, 6]
final_episodes: 200
seeds: [0, 1, 2]
epochs: 200
steps_per_epoch: 30_000
