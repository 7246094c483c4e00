"""`stitchrl inspect`: what a log holds, and which columns may play which role."""
