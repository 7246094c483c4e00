"""Tries the structures that a response might have, and keeps every one that fits about as well as the best."""

import math
from collections.abc import Iterator

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.progress import advance
from stitchrl.estimators.response.filters import history
from stitchrl.estimators.response.model import Path, Valve
from stitchrl.estimators.response.prediction_error import Fit, OutputModel, Predictor, parameters_of
from stitchrl.estimators.response.sampling import time_scale
from stitchrl.estimators.response.stiction import sticking_fits

LAG_RATIO, DELAY_RATIO = 4.0, 1.6  # between points of the starting grid: a fit converges from this near
SLOPES = np.geomspace(0.01, 10, 7)  # tried with either sign, against the slope that would explain all motion
GRID_STARTS = 3  # of clearly different dead times, since feedback gives the fit false minima
QUICK_STEPS = 6  # for a start that is only on trial
STICTION_PARAMETERS = 4  # counted for the band and trail: the best of many bands gains some likelihood by chance
SUSPECT_LEAD = 5.0  # rows. A longer lead mostly cancels a false slow mode, which only follows the loads
LEAD_PARAMETERS = 4  # more, that such a lead counts as
RESONANT_SCALES, START_DAMPING = np.geomspace(0.2, 2, 7), 0.3  # a radian's time, over the error's time scale
DENSE_GRID = 5.0  # rows of dead time, up to which the starting grid misses nothing
HEAVY_SECOND_LAG = 0.2  # of `Path.lag`; two equal lags give a quarter
# Shares of a fit's mean delay, for a finer grid of plants that are mostly dead time.
DEAD_TIME_SHARES, SHARP_LAGS = np.linspace(0.5, 1.2, 15), np.array([0.1, 0.3])
LAG_OVER_SECOND = 5.0  # at the start of such a plant's second-order fit: just short of a resonance
SEED = 1e-3  # where a new term starts, since 0 would mean that it is absent


def criterion(predictor: Predictor, fit: Fit) -> float:
    """Schwarz's BIC."""
    count = len(parameters_of(fit.model))
    if fit.model.valve.band:
        count += STICTION_PARAMETERS
    if own_path(fit, predictor.loop).lead > SUSPECT_LEAD:
        count += LEAD_PARAMETERS
    return fit.deviance + count * math.log(predictor.rows)


def rival_fits(
    predictor: Predictor, valve: Valve, inputs: int, sign: float, share: float = 0.0, may_stick: bool = True
) -> list[Fit]:
    """Fits of different structures, the best first. `sign` is that of the loop's gain, or 0 if it is not known.

    `share` is its part of the progress.
    """
    own = predictor.loop

    def ranked(fits: list[Fit]) -> list[Fit]:
        possible = [fit for fit in fits if sign * own_path(fit, own).slope >= 0]
        return sorted(possible or fits, key=lambda fit: criterion(predictor, fit))

    def first_order(model: OutputModel, number: int, starts: int) -> list[Fit]:
        best, *others = _grid(predictor, with_path(model, number, None), number)
        # The first move of an inverse response fits well as a small response of the wrong sign.
        opposite = [path for path in others if path.slope * best.slope < 0]
        paths = dict.fromkeys([best, *others[: starts - 1], *opposite[:1]])
        return ranked([predictor.improve(with_path(model, number, path), QUICK_STEPS) for path in paths])

    blank = OutputModel((None,) * inputs, valve)
    if not np.ptp(predictor.drive(blank, own)):  # every slope fits alike, so a search would run off to overflow
        advance(share)
        return [predictor.score(with_path(blank, own, Path(SEED, 1.0, 0.0)))]
    fits = first_order(blank, own, GRID_STARTS)
    advance(share / 4)
    if others := [j for j in range(inputs) if j != own and np.ptp(predictor.drive(fits[0].model, j))]:
        best = fits[0]
        for number in others:
            best = ranked([best, *first_order(best.model, number, 2)])[0]
        fits = ranked([best, *first_order(best.model, own, GRID_STARTS)])

    fits = ranked([predictor.improve(fit.model) for fit in _distinct(fits, own)])
    opposite = [fit for fit in fits if own_path(fit, own).slope * own_path(fits[0], own).slope < 0]
    leaders = [fits[0], *(opposite or fits[1:])[:1]]
    fits = ranked(fits + [predictor.improve(model) for fit in leaders for model in _richer(fit.model, own)])
    fits = ranked([*fits, *_sharper_fits(predictor, fits[0])])
    fits = ranked([*fits, predictor.improve(_resonant(predictor, fits[0].model), QUICK_STEPS)])
    for number in others:
        if (path := fits[0].model.paths[number]) is not None:
            variants = [_second_order(path), path._replace(lag=math.inf), None]
            fits = ranked(
                fits + [predictor.improve(with_path(fits[0].model, number, one), QUICK_STEPS) for one in variants]
            )

    advance(share / 4)
    plain = fits[0]
    curved = predictor.improve(plain.model._replace(valve=valve._replace(bend=SEED)))
    fits = ranked([*fits, curved, *(sticking_fits(predictor, plain) if may_stick else [])])
    if fits[0] is curved:
        twisted = curved.model._replace(valve=curved.model.valve._replace(twist=SEED))
        fits = ranked([*fits, predictor.improve(twisted)])
    if fits[0] is not plain:  # the valve had been distorting the path
        base = with_path(fits[0].model, own, _first_order(own_path(fits[0], own)))
        simple = predictor.improve(base)
        fits = ranked([*fits, simple, *(predictor.improve(model) for model in _richer(simple.model, own))])
    advance(share / 2)
    path = own_path(fits[0], own)
    other_kind = path._replace(lag=predictor.longest / 4 if path.is_integrating else math.inf)
    return _distinct(ranked([*fits, predictor.improve(with_path(fits[0].model, own, other_kind))]), own)


def own_path(fit: Fit, own: int) -> Path:
    path = fit.model.paths[own]
    assert path is not None
    return path


def with_path(model: OutputModel, number: int, path: Path | None) -> OutputModel:
    return model._replace(paths=(*model.paths[:number], path, *model.paths[number + 1 :]))


def _distinct(fits: list[Fit], own: int) -> list[Fit]:
    """Without the starts that ended at the same place."""
    kept: dict[tuple[object, ...], Fit] = {}
    for fit in fits:
        path = own_path(fit, own)
        place = round(4 * math.log1p(path.delay)), path.lead > 0, path.slope > 0, bool(fit.model.valve.band)
        kept.setdefault((*parameters_of(fit.model), *place), fit)
    return list(kept.values())


def _first_order(path: Path) -> Path:
    return Path(path.slope, path.lag, path.response_time - 1)


def _second_order(path: Path) -> Path:
    """Half of the dead time becomes a second lag."""
    return path._replace(delay=path.delay / 2, second_lag=max(path.delay / 2, 0.5))


def _richer(model: OutputModel, own: int) -> Iterator[OutputModel]:
    path = model.paths[own]
    assert path is not None
    second, span = _second_order(path), max(path.delay, 1.0)
    yield with_path(model, own, second)
    yield with_path(
        model, own, second._replace(lag=math.inf, second_lag=max(second.second_lag, min(path.lag, 4 * span) / 2))
    )
    yield with_path(model, own, second._replace(lead=SEED))
    # An inverse response passes for dead time in a simpler fit.
    yield with_path(model, own, path._replace(delay=0.1 * span, second_lag=0.4 * span, lead=-0.5 * span))


def _sharper_fits(predictor: Predictor, best: Fit) -> list[Fit]:
    """With dead time in place of a heavy second lag or an inverse response, if that fits better.

    A quick plant behind a long dead time can fall between the points of the first grid, and those then stand in for it.
    """
    own, path = predictor.loop, own_path(best, predictor.loop)
    mean_delay, is_rounded = path.lag + path.delay - path.lead, path.second_lag >= HEAVY_SECOND_LAG * path.lag
    if not (DENSE_GRID < mean_delay < predictor.longest / 4 and (is_rounded or path.lead < 0)):
        return []
    delays = np.unique((mean_delay * DEAD_TIME_SHARES).astype(int))
    start = _scored_paths(predictor, with_path(best.model, own, None), own, mean_delay * SHARP_LAGS, delays)[0]
    plain = predictor.improve(with_path(best.model, own, start), QUICK_STEPS)
    sharp = own_path(plain, own)
    second_lag = min(sharp.lag / LAG_OVER_SECOND, sharp.delay)
    rounded = sharp._replace(delay=sharp.delay - second_lag, second_lag=second_lag)
    fits = [plain, predictor.improve(with_path(best.model, own, rounded), QUICK_STEPS)]
    return [predictor.improve(fit.model) for fit in fits if criterion(predictor, fit) < criterion(predictor, best)]


def _resonant(predictor: Predictor, model: OutputModel) -> OutputModel:
    """The likeliest resonance. From any other start, the noise model takes the ringing for its own."""
    own, path = predictor.loop, model.paths[predictor.loop]
    assert path is not None
    gain, scale = path.slope * (1 + min(path.lag, predictor.longest)), time_scale(predictor.log.errors[:, own])
    starts = []
    for radian in RESONANT_SCALES * scale:
        lag = 2 * START_DAMPING * radian
        starts.append(with_path(model, own, Path(gain / (1 + lag), lag, min(path.delay, radian), radian**2 / lag)))
    return min(map(predictor.allowed, starts), key=lambda start: predictor.score(start).deviance)


def _grid(predictor: Predictor, model: OutputModel, number: int) -> list[Path]:
    """First-order paths with clearly different dead times, the best first."""
    reach = max(predictor.longest / 10, 4)
    lags = LAG_RATIO ** np.arange(math.log(4 * reach, LAG_RATIO) + 1) / 2
    delays = np.unique((DELAY_RATIO ** np.arange(math.log(reach, DELAY_RATIO))).astype(int)) - 1
    found: list[Path] = []
    for path in _scored_paths(predictor, model, number, lags, delays):
        alike = [other for other in found if other.slope * path.slope > 0]
        if all(abs(math.log((2 + path.delay) / (2 + other.delay))) > math.log(2) for other in alike):
            found.append(path)
    return found


def _scored_paths(predictor: Predictor, model: OutputModel, number: int, lags: Array, delays: Array) -> list[Path]:
    """A first-order path for each lag and dead time, the best first. Each gets its best slope and forecast."""
    edges, weights, drive = predictor.edges, predictor.weights, predictor.drive(model, number)

    def centred_history(signal: Array) -> Array:
        rows = history(signal, edges) * weights
        for stretch in predictor.stretches:
            own = weights[stretch]
            rows[:, stretch] -= rows[:, stretch].sum(axis=1, keepdims=True) / max(own.sum(), 1) * own
        return rows

    target = centred_history(predictor.unexplained(model))
    target_gram, scored = target @ target.T, []
    for lag in lags:
        rows = centred_history(Path(1.0, lag, 0.0).response(drive, edges))
        gram = rows @ rows.T + 1e-200
        crosses = np.array([target[:, delay:] @ rows[:, : rows.shape[1] - delay].T for delay in delays])
        squares, slopes = _best_slopes(target_gram, crosses + crosses.mT, gram)
        scored += [(s, Path(float(k), float(lag), float(d))) for s, k, d in zip(squares, slopes, delays, strict=True)]
    return [path for _, path in sorted(scored)]


def _best_slopes(target: Array, crosses: Array, driven: Array) -> tuple[Array, Array]:
    """For each dead time, the least squares of target - k·driven over k and the forecast, and that k."""

    def profile(slopes: Array) -> tuple[Array, Array]:
        k = slopes[..., None, None]
        grams = target - k * crosses[:, None] + k**2 * driven
        ridged = grams[..., 1:, 1:] * (1 + 1e-9 * np.eye(len(target) - 1)) + 1e-200 * np.eye(len(target) - 1)
        forecasts = np.linalg.solve(ridged, grams[..., 1:, :1])[..., 0]
        filters = np.concatenate([np.ones((*slopes.shape, 1)), -forecasts], axis=-1)
        return np.einsum("dsi,dsij,dsj->ds", filters, grams, filters), filters

    usual = math.sqrt(target[-3, -3] / driven[-3, -3]) or 1.0
    slopes = np.tile(usual * np.r_[SLOPES, -SLOPES], (len(crosses), 1))
    for _ in range(3):  # the best slope for the forecast, and the best forecast for the slope, in turn
        squares, filters = profile(slopes)
        best = filters[np.arange(len(crosses)), squares.argmin(axis=1)]
        pull, weight = np.einsum("di,dij,dj->d", best, crosses, best), np.einsum("di,ij,dj->d", best, driven, best)
        slopes = (pull / (2 * weight + 1e-200) + 1e-9 * usual)[:, None]
    return profile(slopes)[0][:, 0], slopes[:, 0]
