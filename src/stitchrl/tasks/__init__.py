"""What one job does with its objects: joins an estimator to a search, and gathers the outcome."""
