"""The papers' experiments that need no search."""

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.systems import Sinc, Sine
from stitchrl.estimators import MFMC, MonteCarlo
from stitchrl.policies import LinearPolicy

BATCHES = 50
# n, p, and the median return read from the figures of Fonteneau, Murphy, Wehenkel and Ernst (AISTATS 2010)
AISTATS = ((400, 10, 1.96), (900, 10, 2.14), (2500, 10, 2.27), (10_000, 10, 2.31), (10_000, 49, 2.24))


def landscape() -> dict[str, Array]:
    """The paper's system against θ: the true cost, the same cut at T, and the MFMC estimate on each batch."""
    system, thetas, policy = Sinc(), np.linspace(0, 1, 201)[:, None], LinearPolicy([[0.0]])

    def simulated(horizon: int | None) -> Array:
        return MonteCarlo(system, horizon=horizon, trajectories=500).objective(policy)(thetas, 0).mean(axis=1)

    batches = (system.sample(200, "grid", np.random.default_rng([seed, 0])) for seed in range(BATCHES))
    estimates = np.array([MFMC(batch).objective(policy)(thetas, 0).mean(axis=1) for batch in batches])
    return {"theta": thetas[:, 0], "true": simulated(225), "truncated": simulated(None), "estimates": estimates}


def aistats_table() -> list[dict[str, float]]:
    system, policy = Sine(), LinearPolicy([[-0.5]])
    truth = -MonteCarlo(system, trajectories=100_000).evaluate(policy).mean

    def median(n: int, count: int) -> float:
        batches = (system.sample(n, "grid", np.random.default_rng([seed, 0])) for seed in range(BATCHES))
        estimators = (MFMC(batch, None, system.gamma, system.horizon, count) for batch in batches)
        return -float(np.median([estimator.evaluate(policy).mean for estimator in estimators]))

    return [
        {"n": n, "p": count, "published median": published, "median here": median(n, count), "true return": truth}
        for n, count, published in AISTATS
    ]
