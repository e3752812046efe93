# TRPO behind an override that looks ahead through MuJoCo, with the settings of velocity.yaml.
envs: [half-cheetah-velocity]
algorithms: [bf-line]
# What differs from velocity.yaml is set for this algorithm alone, so that both fit in one folder.
bf-line: {epochs: 150, final_episodes: 10}
seeds: [0, 1, 2]
steps_per_epoch: 20_000
num_envs: 20
max_kl: 0.06
cg_damping: 0.6
cg_iterations: 15
fisher_share: 1.0
backtrack_steps: 15
critic_steps: 1560
critic_batch: 128
initial_log_std: 0
gae_lambda: 0.95
return_lambda: 0.95
normalise_observations: true
scale_targets: false
