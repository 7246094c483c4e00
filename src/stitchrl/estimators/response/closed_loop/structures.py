"""Tries what a loop might be: the plant's structure, the block's quirks, and the historian's ways."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.closed_loop.likelihood import OWNERS, Likelihood, LoopFit, changed, value_of
from stitchrl.estimators.response.closed_loop.simulation import BlockTuning, Historian, LoopModel
from stitchrl.estimators.response.model import Path, Quirks
from stitchrl.estimators.response.prediction_error import solve

PARTS = 24  # of the log, whose disagreement shows errors that the noise model does not
STARTS = 3  # that are developed, each with another share of dead time
QUICK_STEPS = 4  # for a model that is only on trial
PACE_RATIO = 2.5  # between the starting plants' dead times
LAG_RATIOS = (0.3, 3.0, 20.0, math.inf)  # of their lags to their dead times
LOOP_GAINS = (0.1, 0.4)  # of the running loop at the frequency where the dead time turns it round
CLEAR_GAIN = 25.0  # of the deviance, over the inflation, for a quirk to be believed; five standard errors
FIRST_QUIRKS, MOST_QUIRKS = 2, 3  # that are added while the plant is held, and then once it is free
SMALLEST = {"skew": 0.05, "shift": 0.05, "lead": 0.25, "bend": 0.03}  # that matter, in each parameter's own scale
SOFT_WEIGHT = 0.85  # a lower set-point weight may be something else in disguise
UNLIKE = 0.4  # in the logarithm of the pace, from which another plant is worth a fit of its own
WILD_MISSES = 10.0  # times the least variance that any fit leaves of the measurement
SETTLING_SHARES = (0.25, 1.0, 4.0, 16.0)  # of the loop's pace: the times in which a limit might let a usual step pass
RAMP_FACTORS = np.geomspace(0.4, 2.5, 19)
LAG_SHARES = (0.1, 0.5)  # of the pace
LONG_LAG = 2.0  # paces, or rows if they are longer. From a shorter one a fit slides back to no lag at all
RATE_LEEWAY = 0.2
GAP_SHARES = (0.03, 0.1)  # of a usual step
SEED = 1e-3  # where a new term starts, since 0 would mean that it is absent
PLANT = ("slope", "lag", "delay", "second_lag", "lead", "bend")
EXTRAS = ("measurement_filter", "setpoint_ramp", "rate_limit", "gap", "skew", "shift", "action_lag")
LAGS = ("measurement_filter", "action_lag")
TUNING = ("kp", "ki", "kd", "setpoint_weight")


class Linearised(NamedTuple):
    """A fit's uncertainty."""

    root: Array  # of the covariance of its free parameters
    inflation: Array  # of each of that root's directions, by the disagreement of the log's parts


def plant_terms(model: LoopModel) -> tuple[str, ...]:
    return tuple(name for name in PLANT if name == "delay" or 0 < abs(value_of(model, name)) < math.inf)


def may_have_linked_load(likelihood: Likelihood) -> bool:
    """What moves a set point all the time, such as the weather, is apt to load the plant as well."""
    drives = likelihood.simulation.drives
    moves = np.diff(drives.setpoints) ** 2
    return bool(moves[~drives.is_step[1:]].sum() > moves.sum() / 2)


def criterion(likelihood: Likelihood, fit: LoopFit) -> float:
    """Schwarz's BIC."""
    return fit.deviance + len(fit.free) * math.log(likelihood.counts[0])


def inflation_of(fit: LoopFit, rows: Array, gram: Array) -> Linearised:
    """The sandwich estimate, over parts of the log. `rows` and `gram` are as in `Slopes`."""
    values, axes = np.linalg.eigh(gram)
    root = axes / np.sqrt(np.maximum(values, 0) + 1.0)  # what the log says nothing of is still not infinite
    whole = rows.reshape(len(rows), -1)
    values, axes = np.linalg.eigh(whole @ whole.T)
    unit = axes / np.sqrt(np.maximum(values, 0) + 1.0) @ axes.T
    pulls = unit @ (rows * fit.surprises).sum(axis=1)
    sums = np.add.reduceat(pulls, np.arange(PARTS) * pulls.shape[1] // PARTS, axis=1)
    inflation, turn = np.linalg.eigh(sums @ sums.T)
    inflation = np.maximum(inflation, 1)
    # What the timings leave unsure, and what the parts disagree on beyond their noise.
    covariance = root @ root.T + unit @ (turn * (inflation - 1)) @ turn.T @ unit
    values, axes = np.linalg.eigh(covariance)
    return Linearised(axes * np.sqrt(np.maximum(values, 0)), inflation)


class LoopSearch:
    """`tuned` names the terms of the running tuning that are to be fitted."""

    def __init__(self, likelihood: Likelihood, tuned: tuple[str, ...]) -> None:
        self.likelihood, self.tuned = likelihood, tuned

    def ranked(self, fits: list[LoopFit]) -> list[LoopFit]:
        return sorted(fits, key=lambda fit: criterion(self.likelihood, fit))

    def with_plant(self, fit: LoopFit, path: Path, most_steps: int = QUICK_STEPS) -> LoopFit:
        model = fit.model._replace(path=path)
        rest = tuple(name for name in fit.free if name not in PLANT)
        return self.likelihood.improve(model, plant_terms(model) + rest, most_steps)

    def from_guess(self, tuning: BlockTuning, path: Path, historian: Historian) -> LoopFit | None:
        """For a plant that is about right. It is held while the block is found, or it would make up for the block."""
        model = LoopModel(path, tuning, Quirks(), historian, self.likelihood.usual_timings)
        fit = self.likelihood.improve(model, self._own_terms(model), QUICK_STEPS)
        if not math.isfinite(fit.deviance):
            return None
        fit = self._with_quirks(fit, FIRST_QUIRKS)
        return self.with_plant(fit, fit.model.path)

    def from_grid(
        self, tuning: BlockTuning, guesses: list[Path], historian: Historian, quirks: Quirks
    ) -> LoopFit | None:
        """None if no plant that was tried is stable under this tuning."""
        likelihood = self.likelihood
        scored: dict[int, list[tuple[float, LoopModel]]] = {}
        for kind, path in [*((0, path) for path in guesses), *self._grid(tuning)]:
            model = likelihood.allowed(LoopModel(path, tuning, quirks, historian, likelihood.usual_timings))
            scored.setdefault(kind, []).append((likelihood.misses_of(model), model))
        leaders = sorted((min(own, key=lambda pair: pair[0]) for own in scored.values()), key=lambda pair: pair[0])
        starts = [model for misses, model in leaders[:STARTS] if math.isfinite(misses)]
        fits = [likelihood.improve(model, plant_terms(model) + self._own_terms(model), QUICK_STEPS) for model in starts]
        return next((fit for fit in self.ranked(fits) if math.isfinite(fit.deviance)), None)

    def _own_terms(self, model: LoopModel) -> tuple[str, ...]:
        return tuple(name for name in self.tuned if name not in ("ki", "kd") or value_of(model, name))

    def _grid(self, tuning: BlockTuning) -> Iterator[tuple[int, Path]]:
        """Plants that this tuning could have run, by their share of dead time."""
        likelihood = self.likelihood
        shortest, longest = 1.5 / likelihood.simulation.steps, max(likelihood.logged.shape[1] / 40, 2)
        for delay in shortest * PACE_RATIO ** np.arange(math.log(longest / shortest, PACE_RATIO)):
            turning = 2j / delay
            controller = abs(tuning.kp + tuning.ki / turning)
            for kind, ratio in enumerate(LAG_RATIOS, 1):
                size = abs(1 / turning if math.isinf(ratio) else (1 + ratio * delay) / (1 + ratio * delay * turning))
                for gain in LOOP_GAINS:
                    yield kind, Path(math.copysign(gain / (size * controller), tuning.kp), ratio * delay, delay)

    def developed(self, fit: LoopFit) -> LoopFit | None:
        """With all that the log clearly asks for, and nothing else. None if the loop then runs away."""
        if not fit.model.path.second_lag:
            fit = self.ranked([fit, self.with_plant(fit, second_order(fit.model.path))])[0]
        fit = self._with_quirks(self.likelihood.improve(fit.model, fit.free), MOST_QUIRKS)
        if not math.isfinite(fit.deviance):
            return None
        fit = self.ranked([fit, *self._lags_for_skew(fit)])[0]
        if "kp" in self.tuned and fit.model.tuning.setpoint_weight < SOFT_WEIGHT:
            fit = self.ranked([fit, *self._softened_otherwise(fit)])[0]
        fit = self.ranked([fit, *self.smoothed(fit)])[0]
        for name in (name for name in fit.free if name in EXTRAS):
            others = tuple(other for other in fit.free if other != name)
            model = changed(fit.model, **{name: 0.0})
            if name == "rate_limit":  # a bound that cuts a kick short looks much the same
                model = model._replace(quirks=model.quirks._replace(loses_kick=1.0))
            plainer = self.likelihood.improve(model, others, QUICK_STEPS)
            is_unseen = name == "rate_limit" and not self._shows_rate(fit.model.quirks.rate_limit)
            fit = plainer if is_unseen or plainer.deviance < fit.deviance + CLEAR_GAIN else fit
        return fit if math.isfinite(fit.deviance) else None

    def _shows_rate(self, limit: float) -> bool:
        """Whether the logged action ever runs at this rate for a row, and never much faster."""
        moves = abs(np.diff(self.likelihood.logged[1]))[self.likelihood.is_counted[1, 1:]] / limit
        near, past = (int(np.count_nonzero(moves > share)) for share in (1 - RATE_LEEWAY, 1 + RATE_LEEWAY))
        return near > 2 * max(past, 1)

    def _lags_for_skew(self, fit: LoopFit) -> Iterator[LoopFit]:
        """A skew is easily found first, and then stands in for a lag. But only the lag takes from the margins."""
        model, size = fit.model, abs(fit.model.historian.skew)
        if size < SMALLEST["skew"] or self.likelihood.is_thin:
            return
        free = tuple(name for name in fit.free if name != "skew")
        plain = changed(model, skew=0.0, delay=max(model.path.delay, model.plant.delay))
        for name in LAGS:
            start = with_more_lag(plain, name, size) if "kp" in free else changed(plain, **{name: size})
            yield self.likelihood.improve(start, tuple(dict.fromkeys((*free, name))), 2 * QUICK_STEPS)

    def _softened_otherwise(self, fit: LoopFit) -> Iterator[LoopFit]:
        """A lag or a ramp softens the answer to a step much as a low set-point weight does."""
        likelihood, plain = self.likelihood, changed(fit.model, setpoint_weight=1.0, kd=0.0)
        free = tuple(name for name in fit.free if name not in ("setpoint_weight", "kd"))
        starts = self.abrupt(fit._replace(model=plain))
        starts["action_lag"].append(with_more_lag(plain, "action_lag", likelihood.pace(plain)))
        for name in (name for name in ("action_lag", "setpoint_ramp") if name in starts and name not in free):
            yield likelihood.improve(self.nearest(name, starts[name]).model, (*free, name), 2 * QUICK_STEPS)

    def smoothed(self, fit: LoopFit) -> Iterator[LoopFit]:
        """A tuning that is free makes up for a lag, or for part of one. So each is tried in full, or longer."""
        likelihood = self.likelihood
        if not fit.is_recovered or likelihood.is_thin or "gap" in fit.free:
            return
        for name in LAGS:
            model = with_more_lag(fit.model, name, LONG_LAG * max(likelihood.pace(fit.model), 1.0))
            yield likelihood.improve(model, tuple(dict.fromkeys((*fit.free, "kp", name))), 2 * QUICK_STEPS)

    def nearest(self, name: str, models: list[LoopModel], beaten: float = math.inf) -> LoopFit:
        """The best of these sizes of a quirk. A ramp's is refined if its deviance is below `beaten`."""
        nearest = min(map(self.likelihood.score, models), key=lambda fit: fit.deviance)
        if name != "setpoint_ramp" or nearest.deviance >= beaten:
            return nearest
        # The time at which each ramp ends makes a narrow valley.
        rates = nearest.model.quirks.setpoint_ramp * RAMP_FACTORS
        return self.nearest("", [changed(nearest.model, setpoint_ramp=rate) for rate in rates])

    def rivals(self, fit: LoopFit, guesses: list[Path]) -> list[LoopFit]:
        """Fits of different plants under the same block and historian, the best first."""
        likelihood, path = self.likelihood, fit.model.path
        if path.second_lag:
            other_order = Path(path.slope, path.lag, path.delay + path.second_lag / 2 + max(-path.lead, 0))
        else:
            other_order = second_order(path)
        other_kind = path._replace(lag=likelihood.logged.shape[1] / 4 if path.is_integrating else math.inf)
        pace = likelihood.pace(fit.model)
        unlike = [
            one for one in guesses if abs(math.log(likelihood.pace(fit.model._replace(path=one)) / pace)) > UNLIKE
        ]
        fits = self.ranked([fit, *(self.with_plant(fit, other) for other in (other_order, other_kind, *unlike[:1]))])
        if may_have_linked_load(likelihood):
            fits = self.ranked([*fits, likelihood.improve(fit.model, (*fit.free, "linked_load"))])
        # The forecasts can hide a simulation that swings ever wider, since such a swing is easy to foretell.
        misses = [np.var(likelihood.logged[0] - one.rows[0]) for one in fits]
        fits = [one for one, own in zip(fits, misses, strict=True) if not own > WILD_MISSES * np.nanmin(misses)]
        if fits[0] is not fit:
            fits[0] = likelihood.improve(fits[0].model, fits[0].free)
        kept: dict[tuple[object, ...], LoopFit] = {}
        for fit in fits:
            kept.setdefault((*fit.free, round(4 * math.log(likelihood.pace(fit.model)))), fit)
        return [fit for fit in kept.values() if math.isfinite(fit.deviance)]

    def _with_quirks(self, fit: LoopFit, most: int) -> LoopFit:
        """Add one thing at a time, while the log clearly asks for it."""
        likelihood = self.likelihood
        for _ in range(most):
            likelihood.follow_the_loads(fit.rows)
            fit = likelihood.score(fit.model, fit.free)
            if not math.isfinite(fit.deviance):  # with the valve where it really stood, this loop runs away
                break
            trials, inflation = self._hopeful(fit)
            fits = self.ranked([likelihood.improve(model, free, QUICK_STEPS) for model, free in trials])
            if not fits or fits[0].deviance > fit.deviance - CLEAR_GAIN * inflation:
                break
            fit = likelihood.improve(fits[0].model, fits[0].free)
        return fit

    def _hopeful(self, fit: LoopFit) -> tuple[list[tuple[LoopModel, tuple[str, ...]]], float]:
        """Richer models that promise a clear gain, with their free parameters, and the fit's mean inflation."""
        likelihood, model, free = self.likelihood, fit.model, fit.free
        smooth = ["skew", "shift", *(("lead", "bend") if "slope" in free else ()), *self.tuned]
        smooth = [name for name in smooth if name not in free and name != "ki"]
        names, own = (*free, *smooth), slice(len(free))
        slopes, inflation = likelihood.slopes(fit, names), 1.0
        if free:
            inflation = float(inflation_of(fit, slopes.rows[own], slopes.gram[own, own]).inflation.mean())

        def promise(*added: str) -> float:
            """What a Gauss-Newton step expects to gain, or 0 if the added terms would be too small to matter."""
            chosen = [*range(len(free)), *(names.index(name) for name in added if name in smooth)]
            steps = solve(slopes.gram[np.ix_(chosen, chosen)], slopes.pull[chosen])
            sizes = (
                abs(step) / SMALLEST.get(names[place], 0.1)
                for step, place in zip(steps, chosen, strict=True)
                if place >= len(free)
            )
            return float(slopes.pull[chosen] @ steps) if max(sizes, default=1) >= 1 else 0.0

        least = promise() + CLEAR_GAIN * inflation
        best = sorted((name for name in smooth if promise(name) > least), key=promise)[-2:]
        trials = [(changed(model, **{name: value_of(model, name) or SEED}), (*free, name)) for name in best]
        if {"skew", "shift"} <= set(smooth) and promise("skew", "shift") > least:
            trials.append((model, (*free, "skew", "shift")))
        for name, others in self.abrupt(fit).items():
            if name in free:
                continue
            nearest = self.nearest(name, others, beaten := fit.deviance - CLEAR_GAIN / 4)
            if nearest.deviance < beaten:
                trials.append((nearest.model, (*free, name) if name in OWNERS else free))
        return trials, inflation

    def abrupt(self, fit: LoopFit) -> dict[str, list[LoopModel]]:
        """Things that a slope does not find where they are absent, each with some sizes to start from."""
        model, drives, found = fit.model, self.likelihood.simulation.drives, {}
        if self.likelihood.simulation.steps > 1 and not self.likelihood.is_thin:
            found["is_averaged"] = [model.kept_as(is_averaged=not model.historian.is_averaged)]
        if not model.quirks.loses_kick and np.isfinite(drives.bounds).any():
            found["loses_kick"] = [model._replace(quirks=model.quirks._replace(loses_kick=1.0))]
        pace = self.likelihood.pace(model)
        for name in LAGS:
            found[name] = [changed(model, **{name: share * pace}) for share in LAG_SHARES]
        sizes = abs(np.diff(drives.setpoints)[drives.is_step[1:]])
        if not sizes.any():
            return found
        step, tuning = float(np.median(sizes[sizes > 0])), model.tuning
        kick = step * abs(tuning.kp * tuning.setpoint_weight + tuning.ki * pace)
        found["setpoint_ramp"] = [changed(model, setpoint_ramp=step / (share * pace)) for share in SETTLING_SHARES]
        if self.likelihood.is_thin:  # compression itself flattens fast moves and holds small ones
            return found
        found["rate_limit"] = [
            model._replace(quirks=model.quirks._replace(rate_limit=kick / (share * pace), catches_up=catches_up))
            for share in SETTLING_SHARES[:2]
            for catches_up in (0.0, 1.0)
        ]
        found["gap"] = [
            model._replace(quirks=model.quirks._replace(gap=share * step, gap_offset=offset))
            for share in GAP_SHARES
            for offset in (0.0, 1.0)
        ]
        return found


def with_more_lag(model: LoopModel, name: str, extra: float) -> LoopModel:
    """More of one of LAGS, in about the same loop: a fit that lacked it made up for it by dead time and a low gain."""
    delay, kp = model.path.delay - extra * (name == "action_lag"), model.tuning.kp + model.tuning.ki * extra
    return changed(model, **{name: value_of(model, name) + extra}, delay=max(delay, 0.0), kp=kp)


def second_order(path: Path) -> Path:
    """Half of the dead time becomes a second lag."""
    half = max(path.delay / 2, 0.0)
    return path._replace(delay=path.delay - half, second_lag=max(half, min(path.lag, 1.0) / 8))
