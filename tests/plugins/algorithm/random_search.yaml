_target_: own_classes.RandomSearch
iterations: 20
radius: 0.2
