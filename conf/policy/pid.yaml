# A PI or PID for each loop. experiment=from_log uses it if there is a set point.
_target_: stitchrl.PIDPolicy.for_batch
theta0: null
path: null # a saved policy.json, to score or to start from
bounds: auto # [low, high] or null; auto is the logged range
normalize: false
derivative: true # false asks for a PI
feedforward: true # from dataset.disturbance
