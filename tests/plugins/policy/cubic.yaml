_target_: own_classes.CubicPolicy.for_batch
