# Tests a cause for each learner that differs from its published result on the goal task.
# All else is as in experiments/navigation.yaml.
envs: [point-goal-1]
algorithms:
  - {name: "differences:UnclippedP3O", label: P3O unclipped, passes: 10}
  - {name: "differences:RescaledFOCOPS", label: FOCOPS rescaled}
  - {name: "differences:SmoothedPID", label: PID smoothed, initial_multiplier: 0.001}
  - {name: cup, label: CUP capped, max_multiplier: 0.2}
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
passes: 40
anneal: true
