envs: [{name: "quadrotor:Quadrotor", label: quadrotor}]
algorithms: [trpo, bf-line]
seeds: [0]
epochs: 60
steps_per_epoch: 12_000
