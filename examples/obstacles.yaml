envs: [{name: "obstacles:Robot", label: obstacles}]
algorithms: [trpo, bf-line]
seeds: [0]
epochs: 30
