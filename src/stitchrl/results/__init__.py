"""The files that a run or a sweep leaves."""
