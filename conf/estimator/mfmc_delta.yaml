# Each row lends its change of state.
defaults: [mfmc, _self_]
stitching: delta
scale: std
