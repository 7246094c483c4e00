"""Built-in systems: they generate batches, and know a policy's true cost."""

from stitchrl.data.systems.base import System
from stitchrl.data.systems.cartpole import CartPole
from stitchrl.data.systems.lq import LinearQuadratic
from stitchrl.data.systems.paper import Sinc, Sine
from stitchrl.data.systems.pendulum import Pendulum
from stitchrl.data.systems.tanks import Tanks
from stitchrl.data.systems.throttle import Throttle

__all__ = ["CartPole", "LinearQuadratic", "Pendulum", "Sinc", "Sine", "System", "Tanks", "Throttle"]
