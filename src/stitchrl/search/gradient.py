"""First-order search."""

from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.core.errors import ArgumentError, choice, flag, number, whole
from stitchrl.search.algorithm import Algorithm, State
from stitchrl.search.perturbations import Probes
from stitchrl.search.projections import Projection
from stitchrl.search.schedule import HARMONIC, ScheduleLike, as_schedule


class MCPG(Algorithm):
    """θ(t+1) = Γ(θ(t) - a(t) ĝ(t)): the paper's MCPG-SPSA and MCPG-SF.

    With `average`, the answer is the mean of the iterates after `burn_in` (Polyak and Ruppert).
    """

    def __init__(
        self,
        perturbation: str = "spsa",
        iterations: int = 500,
        step: ScheduleLike = HARMONIC,
        delta: ScheduleLike = 0.1,
        delta_decay: float = 0.0,
        average: bool = False,
        burn_in: int = 0,
    ) -> None:
        self.perturbation = choice("perturbation", perturbation, ("spsa", "sf"))
        self.probes = Probes(perturbation)
        self.iterations = whole("iterations", iterations, 0, 10**7)
        self.step = as_schedule("step", step)
        self.delta = as_schedule("delta", delta, number("delta_decay", delta_decay, 0, 1))
        self.average, self.burn_in = flag("average", average), whole("burn_in", burn_in, low=0)
        if self.average and self.burn_in >= self.iterations > 0:
            raise ArgumentError("burn_in", f"must be below iterations ({self.iterations}), not {burn_in}")

    def init(self, theta: Array) -> State:
        return {"theta": theta, "answer": theta}

    def ask(self, state: State, t: int, rng: Generator) -> tuple[Array, Array]:
        offsets = self.probes.offsets(len(state["theta"]), rng)
        return state["theta"] + self.delta(t) * offsets, offsets

    def tell(self, state: State, t: int, memo: Array, costs: Array, project: Projection) -> State:
        direction, state = self._direction(state, t, memo, costs)
        answer = theta = project(state["theta"] - self.step(t) * direction)
        if self.average and t > self.burn_in + 1:
            answer = state["answer"] + (theta - state["answer"]) / (t - self.burn_in)
        return state | {"theta": theta, "answer": answer}

    def answer(self, state: State) -> Array:
        return state["answer"]

    def _direction(self, state: State, t: int, offsets: Array, costs: Array) -> tuple[Array, State]:
        return self.probes.gradient(offsets, costs, self.delta(t)), state
