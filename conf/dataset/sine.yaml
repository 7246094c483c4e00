# The system of Fonteneau, Murphy, Wehenkel and Ernst, AISTATS 2010.
_target_: stitchrl.data.systems.Sine
n: 10000
design: grid
noise: 0.1
