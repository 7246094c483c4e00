# The worst tail of the trajectories costs at most alpha on average.
_target_: stitchrl.search.CVaR
alpha: null # the starting policy's own
tail: 0.1
step: null
lambda_max: null
tolerance: 0.05 # of the standard deviation of the starting policy's cost
fallback: true
