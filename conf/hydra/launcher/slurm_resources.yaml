# For each job. Override as in hydra.launcher.timeout_min=600.
timeout_min: 60
cpus_per_task: 1
mem_gb: 4
