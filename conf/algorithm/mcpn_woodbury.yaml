# Newton steps that update the inverse Hessian directly.
defaults: [mcpn_spsa, _self_]
_target_: stitchrl.search.Woodbury
