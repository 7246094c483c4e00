_target_: own_classes.Troubled
trouble: none
iterations: 5
