# Sets its own gains, and stops when it no longer improves.
_target_: stitchrl.search.Adaptive
perturbation: sf
iterations: null # at most
pairs: null # of probes an iteration
delta: null # the first one
step: null # the first one
round_length: null
patience: 4 # rounds with no gain
