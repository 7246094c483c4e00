"""Turns one job's config into objects."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stitchrl.cli.targets import build, built_as, locate, named, parameters_of
from stitchrl.core.errors import InputError, choice, flag
from stitchrl.data import Batch
from stitchrl.data.names import listed
from stitchrl.data.systems import System
from stitchrl.estimators import MFMC, Estimator, Lemmas
from stitchrl.policies import AffinePolicy, Policy, load_policy
from stitchrl.search import Algorithm, Criterion, RiskLimit
from stitchrl.tasks.problem import Problem
from stitchrl.tasks.recipe import Recipe

TASKS = ("search", "evaluate")
BATCH_STREAM, POLICY_STREAM, SEARCH_STREAM = range(3)


@dataclass
class Data:
    """A batch and its estimator. Where no seed affects them, all jobs share one."""

    batch: Batch
    system: System | None
    estimator: Estimator
    seeded: bool


class Factory:
    """Builds problems. A file is read once, and indexed once for each estimator setting."""

    def __init__(self, announce: Callable[[str], object] = lambda text: None) -> None:
        self._announce = announce
        self._batches: dict[str, Batch] = {}
        self._shared: dict[str, Data] = {}

    def data(self, config: dict[str, Any]) -> Data:
        key = json.dumps([config["dataset"], config["estimator"], config["risk"]])
        if key in self._shared:
            return self._shared[key]
        batch, system, seeded = self._dataset(config)
        node = dict(config["estimator"])
        for name in ("gamma", "horizon"):
            if name in node and node[name] is None:
                node[name] = getattr(system or System, name)
        target = locate("estimator", node)
        if config["recipe"] is not None and not (isinstance(target, type) and issubclass(target, MFMC)):
            raise InputError("experiment=from_log stitches a log. Use estimator=auto, mfmc, mfmc_delta or mfmc_linear")
        takes = parameters_of(target)
        if system is None and "system" in takes:
            raise InputError("this estimator needs a simulator, and a log has none. Use estimator=mfmc")
        estimator = built_as("estimator", Estimator, node, batch=batch, system=system, seed=config["seed"] + 1)
        criterion = built_as("risk", Criterion, config["risk"])
        if node.get("trajectories") is None:
            estimator.widen(criterion.wanted_trajectories)
        if isinstance(criterion, RiskLimit):
            criterion.check(estimator.trajectories)
        data = Data(batch, system, estimator, seeded or "seed" in takes)
        if not data.seeded:
            self._shared[key] = data
        return data

    def _dataset(self, config: dict[str, Any]) -> tuple[Batch, System | None, bool]:
        node, rng = dict(config["dataset"]), _stream(config, BATCH_STREAM)
        target = locate("dataset", node)
        if isinstance(target, type) and issubclass(target, System):
            n, design = node.pop("n", 10_000), node.pop("design", "random")
            system = build("dataset", node)
            return named("dataset", partial(system.sample, n, design, rng)), system, True
        if {"rng", "seed"} & set(parameters_of(target)):
            return built_as("dataset", Batch, node, rng=rng, seed=config["seed"]), None, True
        key = json.dumps(node)
        if key not in self._batches:
            self._batches[key] = batch = built_as("dataset", Batch, node)
            if batch.account:
                self._announce(f"Read {node.get('path', 'the data')}: {batch.account}")
        return self._batches[key], None, False

    def problem(self, config: dict[str, Any], data: Data | None = None, saved: Policy | None = None) -> Problem:
        choice("task", config["task"], TASKS)
        for group in ("dataset", "estimator", "policy", "algorithm", "projection", "risk"):
            locate(group, config.get(group))
        algorithm = built_as("algorithm", Algorithm, config["algorithm"])
        criterion = built_as("risk", Criterion, config["risk"])
        data = data or self.data(config)
        settings: dict[str, Any] = {}
        policy, families = _policies(config, data, saved, settings)
        recipe = None if config["recipe"] is None else built_as("recipe", Recipe, config["recipe"])
        given = dict(config["estimator"])
        for name in ("gamma", "horizon"):
            given[name] = given.get(name) or getattr(data.system, name, None)
        node = dict(config["projection"])
        for side, value in zip(("low", "high"), (data.system or System).theta_range, strict=True):
            if side in node and node[side] is None:
                node[side] = settings[f"projection.{side}"] = value
        projection = build("projection", node)
        projection(policy.theta)  # a box of the wrong length fails here, before any work
        rng = _stream(config, SEARCH_STREAM)
        return Problem(
            config["seed"],
            data.batch,
            data.system,
            data.estimator,
            policy,
            algorithm,
            projection,
            criterion,
            rng,
            settings,
            built_as("bounds", Lemmas, config["bounds"]),
            recipe,
            given,
            families,
        )


def _policies(
    config: dict[str, Any], data: Data, saved: Policy | None, settings: dict[str, Any]
) -> tuple[Policy, list[Any]]:
    """The starting policy, and the makers of fresh ones unless the user gave θ₀."""
    node, actions = dict(config["policy"]), data.batch.actions
    also_affine = flag("policy.also_affine", node.pop("also_affine", False))
    if (path := node.pop("path", None)) is not None:
        if node.get("theta0") is not None:
            raise InputError("policy.path and policy.theta0 both give the parameters. Drop one")
        policy = saved or load_policy(str(path))
        data.estimator.check_fit(policy)
        _check_columns(policy, data.batch)
        return policy, []
    if node.get("bounds") == "auto":
        bounds = data.system.action_bounds if data.system else (actions.min(0).tolist(), actions.max(0).tolist())
        node["bounds"] = settings["policy.bounds"] = bounds
    families: list[Any] = [lambda rng: built_as("policy", Policy, node, batch=data.batch, rng=rng)]
    policy = families[0](_stream(config, POLICY_STREAM))
    if also_affine:
        families.insert(0, partial(AffinePolicy.for_batch, data.batch, bounds=node["bounds"], normalize=True))
    if node.get("theta0") is None and data.system and data.system.theta0 is not None and policy.theta.size == 1:
        settings["policy.theta0"] = data.system.theta0
        policy = policy.with_theta(data.system.theta0)
    data.estimator.check_fit(policy)
    return policy, families if node.get("theta0") is None else []


def _check_columns(policy: Policy, batch: Batch) -> None:
    """The same columns in another order would act wrongly without a word."""
    if batch.schema:
        theirs, ours = (schema.state_names + schema.action for schema in (policy.schema, batch.schema))
        if theirs != ours and sorted(theirs) == sorted(ours):
            raise InputError(f"the saved policy has its columns in the order {listed(theirs)}. Name them in that order")


def _stream(config: dict[str, Any], purpose: int) -> np.random.Generator:
    return np.random.default_rng([config["seed"], purpose])
