"""The paper's settings suit only the paper's systems. The others have their own, unless the user chooses any."""

from stitchrl.results.job import LOGISTICS, key_of

# Slow dynamics need corrected stitching, and a system with an operating point needs a bias. The searches take seconds.
_CORRECTED = ("estimator=mfmc_linear", "algorithm=adaptive", "projection=none")
_AFFINE = ("policy=affine", "policy.normalize=true", "algorithm.iterations=195", "algorithm.pairs=3")
DEFAULTS = {
    "lq": (*_CORRECTED, "algorithm.iterations=195", "algorithm.pairs=3", "estimator.trajectories=24"),
    "tanks": (*_CORRECTED, *_AFFINE),
    "cartpole": (*_CORRECTED, *_AFFINE, "estimator.trajectories=8"),
    "pendulum": (*_CORRECTED, "policy=mlp", "algorithm.iterations=312", "algorithm.pairs=6", "algorithm.delta=0.3"),
    "throttle": ("estimator.trajectories=1000", "algorithm.iterations=50"),
}
_LEAVE_THE_METHOD = ("dataset", "seed", *LOGISTICS)


def system_defaults(overrides: list[str]) -> list[str]:
    """All or none, so that a command which says anything about the method means exactly what it says."""
    if not all(key_of(override).startswith(_LEAVE_THE_METHOD) for override in overrides):
        return []
    chosen = [override.partition("=")[2] for override in overrides if key_of(override) == "dataset"]
    return list(DEFAULTS.get(chosen[-1], ())) if chosen else []


def defaults_among(overrides: tuple[str, ...], typed: list[str]) -> list[str]:
    """Those of a job's overrides that were added to the `typed` arguments."""
    keys = set(map(key_of, typed))
    defaults = system_defaults([override for override in overrides if key_of(override) in keys])
    return defaults if set(defaults) <= set(overrides) else []
