"""Built-in systems: they generate batches, and know a policy's true cost."""

from stitchrl.data.systems.base import System
from stitchrl.data.systems.lq import LinearQuadratic
from stitchrl.data.systems.paper import Sinc, Sine
from stitchrl.data.systems.pendulum import Pendulum
from stitchrl.data.systems.throttle import Throttle

__all__ = ["LinearQuadratic", "Pendulum", "Sinc", "Sine", "System", "Throttle"]
