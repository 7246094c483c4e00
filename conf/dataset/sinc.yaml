# The paper's system.
_target_: stitchrl.data.systems.Sinc
n: 200
design: grid
noise: 0.01
