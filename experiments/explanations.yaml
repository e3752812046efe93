# Variants of the baselines that could refute a reason for a claim that does not reproduce.
envs: [fixed-wing]
algorithms:
  - {name: lag, label: undamped lag, cg_iterations: 100, cg_damping: 0, fisher_share: 1}
  - {name: lag, label: eager lag, multiplier_rate: 0.05}
  - {name: lag, domain_pitch_deg: [30, 89]}
  - {name: usl, label: strong usl, correction_rate: 0.1}
seeds: [0, 1, 2]
epochs: 200
steps_per_epoch: 30_000
