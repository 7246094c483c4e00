# Linear dynamics and quadratic cost, with a known optimum.
_target_: stitchrl.data.systems.LinearQuadratic
n: 20000
design: random
states: 2
actions: 1
noise: 0.05
instance: 0
