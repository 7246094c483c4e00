# The stitching and neighbourhood that do best in a backtest.
defaults: [mfmc, _self_]
stitching: auto
scale: std
