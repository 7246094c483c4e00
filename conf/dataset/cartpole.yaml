# A pole on a cart, whose fall ends the episode.
_target_: stitchrl.data.systems.CartPole
n: 20000
design: run
noise: 1.0
