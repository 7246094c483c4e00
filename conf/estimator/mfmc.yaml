# The paper's Algorithm 2.
_target_: stitchrl.MFMC
stitching: replay
gamma: null # the system's own; 0.95 for a file
horizon: null # 1 / (1 - gamma)
trajectories: null # ceil(ln(n / horizon)), or more to cover many starts
x0: null # the system's start, or the log's episode starts
scale: null # or std, or a divisor for each coordinate of (x, u)
weights: null
norm: l1 # or euclidean
neighbours: null # for the slopes of linear stitching
