_target_: stitchrl.search.Neutral
alpha: null
