# At most a share c of the trajectories cost more than b.
_target_: stitchrl.search.ValueAtRisk
b: null # the starting policy's own
c: 0.1
alpha: null # another name for b
step: null
lambda_max: null
fallback: true
