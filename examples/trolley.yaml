envs: [{name: "trolley:Trolley-v0", label: trolley}]
algorithms: [trpo, bf-line]
seeds: [0]
epochs: 10
steps_per_epoch: 3000
