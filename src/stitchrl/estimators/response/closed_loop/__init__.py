"""For a log whose rows are not what the block saw: simulate the block, the plant and the historian, and fit that.

`simulation` runs the three, `likelihood` scores them against the log, and `structures` tries what the loop might be.
`between_rows` then fills in the loads and the noise that the historian left out, from their `spectra`.
"""
