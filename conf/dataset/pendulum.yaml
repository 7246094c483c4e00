# Gymnasium's Pendulum-v1.
_target_: stitchrl.data.systems.Pendulum
n: 50000
design: random
noise: 0.0
