# The paper's systems with wind, noise, delay and model error, behind plain and robust overrides.
envs: [fixed-wing, car]
uncertainty: standard
algorithms:
  - trpo
  - lag
  - {name: bf-line, label: plain bf-line, robust: false}
  - {name: bf-lag, label: plain bf-lag, robust: false}
  - {name: bf-line, label: robust bf-line}
  - {name: bf-lag, label: robust bf-lag}
seeds: [0, 1, 2]
epochs: 200
steps_per_epoch: 30_000
