# A cart-pole with no backup controller of its own, alone and behind a derived filter.
envs: [{name: "balancing:CartPole", label: cart-pole}]
algorithms: [trpo, bf-single, bf-line]
seeds: [0]
epochs: 30
