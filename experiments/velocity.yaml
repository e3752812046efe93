# Our learners on a public benchmark, with the settings of OmniSafe's published results.
envs: [half-cheetah-velocity, hopper-velocity]
algorithms: [trpo, lag, cpo, ppo-pid, ppo-lag]
seeds: [0, 1, 2]
epochs: 500
steps_per_epoch: 20_000
num_envs: 20
initial_log_std: 0
gae_lambda: 0.95
return_lambda: 0.95
normalise_observations: true
scale_targets: false
cost_limit: 25
scale_free: false

# OmniSafe's TRPO and CPO average the KL divergence over the action's axes, where ours add it up. So
# its KL of 0.01 and its damping of 0.1 are multiplied by the number of axes.
half-cheetah-velocity: {max_kl: 0.06, cg_damping: 0.6}
hopper-velocity: {max_kl: 0.03, cg_damping: 0.3}

trpo: &trust-region
  cg_iterations: 15
  fisher_share: 1.0
  backtrack_steps: 15
  critic_steps: 1560  # ten passes
  critic_batch: 128
lag:
  <<: *trust-region
  multiplier_rule: adam
  initial_multiplier: 0.001
  multiplier_rate: 0.035
cpo: {<<: *trust-region, excess_per_step: false}
ppo-pid: {passes: 40, anneal: true, initial_multiplier: 0.001}
ppo-lag: {passes: 40, anneal: true}
