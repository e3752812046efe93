# Overrides whose robust models are derived from the systems' code, beside the exact world.
envs:
  - {name: "boat_compiled:Boat", label: boat, uncertainty: [none, standard]}
  - {name: "quadrotor:Quadrotor", label: quadrotor, uncertainty: [none, standard]}
algorithms: [bf-line]
seeds: [0, 1, 2]
epochs: 60
steps_per_epoch: 12_000
