# null is the system's own range, [0, 1] for the paper's, and [-10, 10] for a file.
_target_: stitchrl.search.Box
low: null
high: null
