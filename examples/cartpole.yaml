envs: [{name: "cartpole:CostlyCartPole-v0", label: cartpole}]
algorithms: [trpo, ppo, {name: ppo-pid, cost_limit: 50}]
seeds: [0, 1, 2]
epochs: 100
steps_per_epoch: 5000
num_envs: 5
