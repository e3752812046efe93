envs: [{name: "boat:Boat", label: boat, speed: 2.5}]
algorithms: [trpo, lag, bf-single, bf-line, bf-lag, bf-optimal]
seeds: [0]
epochs: 20
steps_per_epoch: 3000
