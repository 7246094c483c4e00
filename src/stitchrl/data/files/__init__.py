"""Stage 1, from a file to a raw `Table`. A format knows nothing of the columns' roles."""
