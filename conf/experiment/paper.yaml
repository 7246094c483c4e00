# @package _global_
# The paper's four algorithms on 50 batches, then its figures and tables.
report:
  paper: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: mcpg_spsa,mcpg_sf,mcpn_spsa,mcpn_sf
      seed: range(50)
