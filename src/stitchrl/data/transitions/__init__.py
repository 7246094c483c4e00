"""Stage 3, from a log to a `Batch`: which rows follow one another, and an account of what was read."""
