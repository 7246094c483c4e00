"""The command line: Hydra configs in, jobs out."""
