_target_: stitchrl.search.Unconstrained
