# An MLP. Under experiment=from_log an affine policy competes with it, and wins a tie.
defaults: [mlp, _self_]
also_affine: true
