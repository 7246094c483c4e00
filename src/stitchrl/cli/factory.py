"""Turns one job's config into objects."""

import inspect
import json
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stitchrl.core.errors import ArgumentError, InputError, choice, nearest_hint
from stitchrl.data import Batch
from stitchrl.data.names import listed
from stitchrl.data.systems import System
from stitchrl.estimators import Estimator, Lemmas
from stitchrl.policies import Policy, load_policy
from stitchrl.search import Algorithm, Criterion, RiskLimit
from stitchrl.tasks.problem import Problem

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
        takes = _parameters(_locate("estimator", node))
        if system is None and "system" in takes:
            raise InputError("this estimator needs a simulator, and a log has none. Use estimator=mfmc")
        estimator = _built("estimator", Estimator, node, batch=batch, system=system, seed=config["seed"] + 1)
        criterion = _built("risk", Criterion, config["risk"])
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
        target = _locate("dataset", node)
        if isinstance(target, type) and issubclass(target, System):
            n, design = node.pop("n", 10_000), node.pop("design", "random")
            system = build("dataset", node)
            return _named("dataset", partial(system.sample, n, design, rng)), system, True
        if {"rng", "seed"} & set(_parameters(target)):
            return _built("dataset", Batch, node, rng=rng, seed=config["seed"]), None, True
        key = json.dumps(node)
        if key not in self._batches:
            self._batches[key] = batch = _built("dataset", Batch, node)
            if batch.account:
                self._announce(f"Read {node.get('path', 'the data')}: {batch.account}")
        return self._batches[key], None, False

    def problem(self, config: dict[str, Any], data: Data | None = None) -> Problem:
        choice("task", config["task"], TASKS)
        for group in ("dataset", "estimator", "policy", "algorithm", "projection", "risk"):
            _locate(group, config.get(group))
        algorithm = _built("algorithm", Algorithm, config["algorithm"])
        criterion = _built("risk", Criterion, config["risk"])
        data = data or self.data(config)
        settings: dict[str, Any] = {}
        policy = _policy(config, data, settings)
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
            _built("bounds", Lemmas, config["bounds"]),
        )


def _policy(config: dict[str, Any], data: Data, settings: dict[str, Any]) -> Policy:
    node, actions = dict(config["policy"]), data.batch.actions
    if (path := node.pop("path", None)) is not None:
        if node.get("theta0") is not None:
            raise InputError("policy.path and policy.theta0 both give the parameters. Drop one")
        policy = load_policy(str(path))
        data.estimator.check_fit(policy)
        _check_columns(policy, data.batch)
        return policy
    if node.get("bounds") == "auto":
        bounds = data.system.action_bounds if data.system else (actions.min(0).tolist(), actions.max(0).tolist())
        node["bounds"] = settings["policy.bounds"] = bounds
    policy = _built("policy", Policy, node, batch=data.batch, rng=_stream(config, POLICY_STREAM))
    if node.get("theta0") is None and data.system and data.system.theta0 is not None and policy.theta.size == 1:
        settings["policy.theta0"] = data.system.theta0
        policy = policy.with_theta(data.system.theta0)
    data.estimator.check_fit(policy)
    return policy


def _check_columns(policy: Policy, batch: Batch) -> None:
    """The same columns in another order would act wrongly without a word."""
    if batch.schema:
        theirs, ours = (schema.state_names + schema.action for schema in (policy.schema, batch.schema))
        if theirs != ours and sorted(theirs) == sorted(ours):
            raise InputError(f"the saved policy has its columns in the order {listed(theirs)}. Name them in that order")


def _stream(config: dict[str, Any], purpose: int) -> np.random.Generator:
    return np.random.default_rng([config["seed"], purpose])


def build(key: str, node: Any, **context: Any) -> Any:
    """Call a node's `_target_` with its other keys, and with those of `context` that it names.

    `hydra.utils.instantiate` would wrap the node in a config again, at a tenth of the cost of a short search.
    """
    if isinstance(node, list):
        return [build(key, item) for item in node]
    if not isinstance(node, dict) or "_target_" not in node:
        return node
    target = _locate(key, node)
    options = {name: build(f"{key}.{name}", value) for name, value in node.items() if not name.startswith("_")}
    options = {name: context[name] for name in _parameters(target) if name in context} | options
    call = partial(target, *build(key, node.get("_args_", [])), **options)
    if node.get("_partial_"):
        return call
    try:
        return _named(key, call)
    except TypeError as error:
        if "argument" not in str(error):
            raise
        unknown = [name for name in options if f"keyword argument '{name}'" in str(error)]
        if unknown:
            raise InputError(
                f"unknown key '{key}.{unknown[0]}'.{nearest_hint(unknown[0], _parameters(target))}"
            ) from None
        raise InputError(f"{key} does not fit its _target_: {error}") from None


def _built(key: str, kind: type, node: Any, **context: Any) -> Any:
    built = build(key, node, **context)
    if not isinstance(built, kind):
        raise InputError(f"{key}._target_ must give a stitchrl {kind.__name__}, not a {type(built).__name__}")
    return built


def _named(key: str, call: partial[Any]) -> Any:
    try:
        return call()
    except ArgumentError as error:
        raise InputError(f"{key}.{error}") from None


def _locate(key: str, node: Any) -> Any:
    if not isinstance(node, dict) or "_target_" not in node:
        raise InputError(f"{key} needs a _target_. Choose one of its options: stitchrl --help lists them")
    try:
        return pkgutil.resolve_name(node["_target_"])
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot import {key}._target_ {node['_target_']!r}: {error}. "
            "Keep its module in the working folder, the --config-dir or PYTHONPATH"
        ) from None


def _parameters(target: Any) -> list[str]:
    try:
        return list(inspect.signature(target).parameters)
    except (TypeError, ValueError):
        return []
