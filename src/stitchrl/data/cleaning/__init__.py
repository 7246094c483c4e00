"""Stage 2, from a raw table to a clean, aligned `Log`. `stage` lists the steps in order."""
