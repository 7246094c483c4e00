# The same path through submitit, with local processes in place of Slurm.
defaults: [submitit_local, slurm_resources]
