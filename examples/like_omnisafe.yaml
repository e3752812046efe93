# The settings of TRPO in experiments/velocity.yaml, on one seed.
envs: [half-cheetah-velocity]
algorithms: [{name: "like_omnisafe:LikeOmniSafe", label: TRPO like OmniSafe's}]
seeds: [0]
epochs: 500
steps_per_epoch: 20_000
num_envs: 20
max_kl: 0.06
cg_damping: 0.6
cg_iterations: 15
fisher_share: 1.0
backtrack_steps: 15
critic_batch: 128
initial_log_std: 0
gae_lambda: 0.95
return_lambda: 0.95
normalise_observations: true
scale_targets: false
