_target_: stitchrl.search.Ball
radius: 1.0
center: 0.0
