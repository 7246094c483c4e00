# The variance of the cost is at most alpha.
_target_: stitchrl.search.Variance
alpha: null # the starting policy's own
step: null # b(t), a number or a Schedule; null scales itself
lambda_max: null
tolerance: 0.05 # of alpha
fallback: true # answer with the latest iterate that met the limit, if the last did not
