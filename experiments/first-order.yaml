# Four more constrained learners on HalfCheetah: three million steps, with velocity.yaml's settings.
envs: [half-cheetah-velocity]
algorithms: [focops, cup, p3o, ppo-saute]
seeds: [0, 1, 2]
epochs: 150
steps_per_epoch: 20_000
num_envs: 20
initial_log_std: 0
gae_lambda: 0.95
return_lambda: 0.95
normalise_observations: true
scale_targets: false
cost_limit: 25
scale_free: false
passes: 40
anneal: true
p3o: {passes: 10}
