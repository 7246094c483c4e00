# u = Kx + b
_target_: stitchrl.AffinePolicy.for_batch
theta0: null
bounds: auto # [low, high] or null; auto is the system's limits, or the logged range
normalize: false
