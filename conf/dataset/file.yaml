# Your own log. A column is a name, or a position from 0.
_target_: stitchrl.read_batch
path: null
state: null
action: null
next_state: null
cost: null
reward: null
episode: null
terminal: null
timeout: null
n: null # keep only the first n transitions
