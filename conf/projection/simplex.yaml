_target_: stitchrl.search.Simplex
total: 1.0
