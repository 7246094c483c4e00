# One hidden tanh layer.
_target_: stitchrl.MLPPolicy.for_batch
theta0: null
path: null # a saved policy.json, to score or to start from
bounds: auto # [low, high] or null; auto is the system's limits, or the logged range
normalize: true
hidden: 16
