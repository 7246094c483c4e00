# The true simulator. Built-in systems only.
_target_: stitchrl.MonteCarlo
gamma: null
horizon: null
trajectories: null
x0: null
