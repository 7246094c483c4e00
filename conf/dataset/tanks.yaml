# Two tanks and a pump, logged as one long run.
_target_: stitchrl.data.systems.Tanks
n: 20000
design: run
noise: 0.05
