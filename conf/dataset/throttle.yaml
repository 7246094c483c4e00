# Mean and risk conflict, and the best trade is known.
_target_: stitchrl.data.systems.Throttle
n: 40000
design: random
