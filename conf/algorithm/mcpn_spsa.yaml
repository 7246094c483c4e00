# Newton steps, with Rademacher perturbations.
defaults: [mcpg_spsa, _self_]
_target_: stitchrl.search.MCPN
hessian: paper # or low_variance
hessian_step:
  _target_: stitchrl.search.Schedule
  scale: 1.0
  decay: 1.0
  offset: 0.0
omega: 1.0 # H(0) = omega * I
floor: 0.1 # the least eigenvalue of H
