# u = Kx
_target_: stitchrl.LinearPolicy.for_batch
theta0: null
path: null # a saved policy.json, to score or to start from
bounds: auto # [low, high] or null; auto is the system's limits, or the logged range
normalize: false
