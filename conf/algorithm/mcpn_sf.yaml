# Newton steps, with Gaussian perturbations.
defaults: [mcpn_spsa, _self_]
perturbation: sf
