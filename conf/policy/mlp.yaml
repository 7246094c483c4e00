# One hidden tanh layer.
_target_: stitchrl.MLPPolicy.for_batch
theta0: null
bounds: auto # [low, high] or null; auto is the system's limits, or the logged range
normalize: true
hidden: 16
