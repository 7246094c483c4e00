# Each row is moved to the query along fitted slopes.
defaults: [mfmc, _self_]
stitching: linear
scale: std
