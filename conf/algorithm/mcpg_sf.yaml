# Gradient steps, with Gaussian perturbations.
defaults: [mcpg_spsa, _self_]
perturbation: sf
