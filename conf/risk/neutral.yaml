_target_: stitchrl.search.Neutral
