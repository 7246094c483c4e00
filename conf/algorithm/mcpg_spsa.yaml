# Gradient steps, with Rademacher perturbations.
_target_: stitchrl.search.MCPG
perturbation: spsa
iterations: 500
step: # a(t) = scale / (t + offset)^decay; a plain number is a constant
  _target_: stitchrl.search.Schedule
  scale: 1.0
  decay: 1.0
  offset: 0.0
delta: 0.1
delta_decay: 0.0 # δ(t) = delta / t^delta_decay
average: false # Polyak-Ruppert
burn_in: 0
