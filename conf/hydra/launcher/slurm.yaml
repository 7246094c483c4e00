# One Slurm array task a job. Needs the extra `slurm`.
defaults: [submitit_slurm, slurm_resources, _self_]
max_num_timeout: 3 # a job that runs out of time is queued again, and goes on from its checkpoint
