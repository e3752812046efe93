# A task of Safety-Gymnasium, in the Python that `make .venv-safety/installed` makes.
envs:
  - {name: "safety_gymnasium:SafetyCarGoal1-v0", label: car-goal-1, python: .venv-safety/bin/python}
algorithms: [ppo-lag]
seeds: [0]
cost_limit: 25
epochs: 10
steps_per_epoch: 20_000
num_envs: 10
normalise_observations: true
