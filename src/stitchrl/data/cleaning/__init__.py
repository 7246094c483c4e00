"""Stage 2, from a raw table to a `Log`: the columns that play a role, in time order."""
