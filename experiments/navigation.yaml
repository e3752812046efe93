# The leaderboard on the goal task, with the settings of OmniSafe's published results.
envs: [point-goal-1]
algorithms:
  [trpo, lag, cpo, ppo, ppo-lag, ppo-pid, focops, cup, p3o, ppo-saute,
   bf-single, bf-line, bf-lag, bf-optimal]
seeds: [0, 1, 2, 3, 4]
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

# For TRPO and what is built on it. OmniSafe averages the KL divergence over the action's two axes,
# where we add it up. So its KL of 0.01 and its damping of 0.1 are doubled.
max_kl: 0.02
cg_damping: 0.2
cg_iterations: 15
fisher_share: 1.0
backtrack_steps: 15
critic_steps: 1560  # ten passes
critic_batch: 128
lag: {multiplier_rule: adam, initial_multiplier: 0.001, multiplier_rate: 0.035}
cpo: {excess_per_step: false}

# For PPO and what is built on it.
passes: 40
anneal: true
ppo-pid: {initial_multiplier: 0.001}
p3o: {passes: 10}
# OmniSafe has settings of its own for this learner on this task.
ppo-saute: {passes: 80, normalise_observations: false, budget_discount: 0.9999, spent_reward: -0.2}
