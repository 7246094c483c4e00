"""Fits a valve with play to a loop that nothing but its loads may have moved.

The model is y = K·e^(-θs)/(τs + 1)·x + d, where x is the valve's position and d an autoregressive load. The valve is
searched on a grid, as in Srinivasan et al. (2005) and Jelali (2008). K must have the sign that the controller was set
up for, or a load that cycles would pass for the plant.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from stitchrl.core.arrays import Array
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.filters import HISTORY_ROWS, MEMORIES, RECENT, history, respond, stick, whiten
from stitchrl.estimators.response.outages import Service
from stitchrl.estimators.response.sampling import time_scale
from stitchrl.tasks.diagnosis.variance import regression

MOST_POINTS, FEWEST_POINTS = 2500, 150
POINTS_A_SCALE = 12  # of the error's time scale; closer rows are averaged
TRAVELS = np.geomspace(0.06, 1.0, 13)  # that the action must turn back by, as shares of its usual range
TRAILINGS = (0.0, 0.5, 1.0)
SPANS = (0.12, 0.04)  # of the finer grids
BENDS = (-1.5, -0.5, 0.5, 1.5)  # of a curved valve, which must not pass for a sticking one
LAGS, DELAYS = 6, 6  # on their grids
LONGEST_LAG, DRIFT = 30.0, 4.0  # time scales of the error
TURNS = 3  # between fitting the gain and fitting the load


class Play(NamedTuple):
    """A valve, and by how much it beats a smooth one."""

    travel: float
    share: float  # the same, of the action's usual range
    trailing: float  # 0 where the valve slips all the way to the command, and 1 for mere slack
    points: int
    gain: float  # the logarithm of the ratio of their squared misses


class Shape(NamedTuple):
    travel: float = 0.0
    trailing: float = 0.0
    bend: float = 0.0

    def nearby(self, span: float) -> list["Shape"]:
        trailings = np.unique(np.clip(self.trailing + span * np.array([-2, 0, 2]), 0, 1))
        return [Shape(self.travel * (1 + span * step), one) for step in (-1, -0.5, 0, 0.5, 1) for one in trailings]


class Fit(NamedTuple):
    misses: float  # the logarithm of their summed squares
    shape: Shape
    lag: float
    delay: int
    forecast: Array  # of the load, as `whiten` takes it


class ValveFitter:
    def __init__(self, log: Loops, loop: int, sign: float) -> None:
        self.sign, scale_in_rows = sign, time_scale(log.errors[:, loop])
        self.stride = max(1, min(scale_in_rows // POINTS_A_SCALE, len(log) // (2 * FEWEST_POINTS)))
        rows, scale = min(len(log), MOST_POINTS * self.stride), scale_in_rows / self.stride
        self.actions, self.edges = log.actions[:rows, loop].copy(), np.r_[log.edges[log.edges < rows], rows]
        self.ends = np.unique(self.edges // self.stride)
        self.measured = sign * means_of(log.measured[:rows, loop], self.stride)
        self.low, self.high = np.quantile(self.actions, [0.01, 0.99])
        self.is_counted = ~np.isin(np.arange(len(self.measured)), ends_near(self.ends))
        self.points = int(self.is_counted.sum())
        self.lags = np.geomspace(max(0.2, scale / 30), LONGEST_LAG * scale, LAGS)
        self.delays = np.unique(np.linspace(0, math.sqrt(scale), DELAYS) ** 2 // 1).astype(int)
        self.swings = np.zeros(HISTORY_ROWS - 1)  # takes away a drift, and forecasts nothing else
        self.swings[RECENT + np.argmin(abs(np.log(np.array(MEMORIES) / (DRIFT * scale))))] = -1.0
        self.white_noise = -np.eye(HISTORY_ROWS - 1)[0]  # forecasts a constant
        self.floor = 1e-6 * float(np.sum(np.diff(self.measured) ** 2)) + 1e-300
        self._positions: dict[Shape, Array] = {}

    def positions(self, shape: Shape) -> Array:
        if shape not in self._positions:
            scaled = (self.actions - self.low) / (self.high - self.low)
            band = shape.travel / (1 + shape.trailing)
            moved = stick(scaled, self.edges, band, band * shape.trailing, 0.0)
            flow = np.exp(shape.bend * moved.clip(-1, 2)) / shape.bend if shape.bend else moved
            self._positions[shape] = means_of(flow, self.stride)
        return self._positions[shape]

    def white(self, signal: Array, forecast: Array) -> Array:
        surprises = whiten(signal, self.ends, forecast)
        return (surprises - surprises[self.is_counted].mean()) * self.is_counted

    def lagged(self, signal: Array, lag: float, delay: int = 0) -> Array:
        pole = math.exp(-1 / lag)
        return respond(signal, self.ends, np.array([pole, 0.0]), np.array([1 - pole, 0.0, 0.0]), delay)

    def searched(self, shapes: list[Shape], forecast: Array) -> Fit:
        """The best valve and plant, for this forecast of the load."""
        target = self.white(self.measured, forecast)
        later = np.array([np.r_[target[delay:], np.zeros(delay)] for delay in self.delays])
        drives = [self.white(self.positions(shape), forecast) for shape in shapes]
        answers = np.array([self.lagged(drive, lag) for drive in drives for lag in self.lags])
        answers -= answers.mean(axis=1, keepdims=True)
        scores = (answers @ later.T).clip(0) ** 2 / (np.einsum("ij,ij->i", answers, answers)[:, None] + 1e-300)
        shape, lag, delay = np.unravel_index(np.argmax(scores), (len(shapes), LAGS, len(self.delays)))
        misses = math.log(max(target @ target - scores.max(), 0) + self.floor)
        return Fit(misses, shapes[shape], self.lags[lag], int(self.delays[delay]), forecast)

    def with_load(self, fit: Fit, positions: Array | None = None) -> Fit:
        """Neighbouring lags and delays join in, so that the plant need not lie on their grids.

        Any `positions` of the valve replace those of the fit's shape.
        """
        moved, forecast = self.positions(fit.shape) if positions is None else positions, fit.forecast
        plants = ((fit.lag, fit.delay), (fit.lag, fit.delay + 1), (fit.lag / 2, fit.delay), (fit.lag * 2, fit.delay))
        answers = np.array([self.lagged(moved, *plant) for plant in plants])
        for _ in range(TURNS):
            terms = np.array([self.white(answer, forecast) for answer in answers])
            gains = nnls(terms.T, self.white(self.measured, forecast))[0]
            forecast, misses = self.forecast_of(self.measured - gains @ answers)
        return fit._replace(misses=misses, forecast=forecast)

    def forecast_of(self, signal: Array) -> tuple[Array, float]:
        own = history(signal, self.ends)
        terms = np.vstack([own[1:], np.ones(len(signal))])
        weights, misses = regression(terms * self.is_counted, own[0] * self.is_counted)
        return weights[: len(own) - 1], math.log(misses + self.floor)

    def best(self, shapes: list[Shape], *forecasts: Array) -> Fit:
        """Starts from a load that only drifts, from a random walk, and from any other `forecasts`."""
        starts = (self.searched(shapes, one) for one in (self.swings, 0 * self.swings, *forecasts))
        fit = min(map(self.with_load, starts), key=_misses)
        fit = min(fit, self.with_load(self.searched(shapes, fit.forecast)), key=_misses)
        for span in SPANS if fit.shape.travel else ():
            fit = min(fit, self.with_load(self.searched(fit.shape.nearby(span), fit.forecast)), key=_misses)
        return fit

    def best_smooth(self, forecast: Array) -> Fit:
        return self.best([Shape(bend=bend) for bend in (0.0, *BENDS)], forecast)


def _misses(fit: Fit) -> float:
    return fit.misses


def ends_near(ends: Array) -> Array:
    """The points around the ends of stretches, which have no past of their own."""
    return (ends[:, None] + np.arange(-1, 3)).ravel()


def means_of(column: Array, stride: int) -> Array:
    return column[: len(column) // stride * stride].reshape(-1, stride) @ np.full(stride, 1 / stride)


def fitter_of(log: Loops, loop: int) -> ValveFitter | None:
    """None where the log is too short or too still for a fit."""
    service = Service.of(log, loop, np.ones(len(log), bool))
    if len(log) < FEWEST_POINTS or service is None:
        return None
    fitter = ValveFitter(log, loop, service.sign)
    return fitter if fitter.low < fitter.high and np.ptp(fitter.measured) else None


def play_of(fitter: ValveFitter) -> Play:
    fit = fitter.best([Shape(travel, trailing) for travel in TRAVELS for trailing in TRAILINGS])
    smooth = fitter.best_smooth(fit.forecast)
    smooth = min(smooth, fitter.with_load(fit._replace(shape=smooth.shape)), key=_misses)
    return Play(
        travel=fit.shape.travel * (fitter.high - fitter.low),
        share=fit.shape.travel,
        trailing=fit.shape.trailing,
        points=fitter.points,
        gain=smooth.misses - fit.misses,
    )
