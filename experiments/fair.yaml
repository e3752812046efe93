# On the paper's two systems: LAG with one scale for both advantages, and the linearised filter.
envs: [fixed-wing, car]
algorithms:
  - {name: lag, label: lag-shared-scale, shared_advantage_scale: true}
  - bf-qp
  - {name: bf-qp, label: bf-qp-ungated, gated: false}
seeds: [0, 1, 2, 3, 4]
