envs: [double-integrator]
algorithms:
  - {name: ppo-lag, multiplier_rate: {log_uniform: [0.01, 1]}, passes: {choice: [5, 10]}}
  - {name: p3o, clip_range: {uniform: [0.1, 0.3]}}
learning_rate: {log_uniform: [1e-4, 1e-2]}
cost_limit: 5
epochs: 30
steps_per_epoch: 3000
seeds: [0, 1, 2, 3, 4]                       # for best.yaml
tune: {candidates: 8, seeds: [100, 101]}
