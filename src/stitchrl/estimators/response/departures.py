"""Finds where a loop's action departs from one PID law: a change of tuning, an override, or a test signal."""

from collections.abc import Sequence

import numpy as np

from stitchrl.core.arrays import Array, some
from stitchrl.data.historian import Kind
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.filters import history
from stitchrl.estimators.response.law import MOST_WINDOWS
from stitchrl.estimators.response.model import Path
from stitchrl.estimators.response.outages import controller_sign
from stitchrl.estimators.response.prediction_error import solve
from stitchrl.estimators.response.stretches import LONG_HOLD, held_rows, long_runs, runs_of

WINDOW = 5  # rows over which moves are summed, as for the law itself
PARTS, FEWEST_WINDOWS = 40, 25  # in which a log is compared with itself, and the windows in each
DERIVATIVE_LAGS = (1, 2, 4)  # rows: changes over these stand for a derivative with any filter
LAWFUL = 0.8  # of the moves, which a PID must explain on each side of a change of tuning
OTHER_LAW = 3.0  # times its own law's squared misses, by which a side must miss the other's
OTHER_TUNING = 0.02  # and the share of its squared moves: a change of under a seventh is no matter
SHARED_LAW = 0.03  # of a log's squared moves, which sharing a law may cost. For 98% of real changes it cost more
BESIDE_OWN_MISSES = 0.2  # the same as a share of their own laws' misses, so that exact rows show a smaller change
ASTRAY = 4.0  # times the usual miss, from which the action has left the law
SHORTEST_OVERRIDE = 30  # rows
UNHEEDED = 0.6  # of the integral action that is due, which an override withholds
AFTER_STEP = 2 * WINDOW  # rows. What begins so soon after most steps is the block's own ramp or rate limit
FEW_MOVES, LARGE_MOVE = 0.05, 0.15  # of the rows and of the action's range: steps by hand are few and large
NEARLY_ALL = 0.9
FEWEST_SWITCHES, RAREST_LEVEL, LEAST_TEST = 6, 0.03, 0.1  # for a relay; the last two are shares of the rows
LAST_DIGIT, FULL_TRAVEL = 0.007, 100.0  # of an action's level, up to so much. No test moves it by less
EVEN_CYCLES = 0.8  # of a time-proportioned output's cycles, which last exactly as long
BUMP = 6.0  # times the median miss, or four standard deviations, from which a move was added to the controller's
FEWEST_BUMPS = 8
DITHER_SHARE = 0.6  # of the action's moves. Noise that snapshots missed accounts for less, and makes no bumps
BUMP_LEEWAY = 3  # times less of that share will do for bumps, since noise makes none
CLEAN_BUMPS = 0.05  # of the bumps' size. If the law misses the other rows by less, any share will do
LEAST_ANSWER = 0.1  # the correlation, at some lag, of a test signal on every row with the measurement
ANSWER_BY_CHANCE = 4.0  # and the same in standard errors, for a short log
LATEST_ANSWER, LATEST_ECHO = 60, 4  # rows: the longest lag that is tried, and the longest at which noise shows again
TRIMMINGS = 3  # fits of the law, each without the bumps that the one before showed
FEWEST_DITHER_ROWS = 100  # several for each of the filter's terms, or it would explain a test signal too
FEWEST_PARTS = 6  # two for each side of a change, and room to leave out the ones that hold it
WRONG_INTEGRAL = 1e-4  # of kp. A block with no integral action can be fitted with this much of the wrong sign
HALF_OTHER_TUNING = OTHER_TUNING / 4  # for each half of a side, which may be too quiet to show the whole change
PARTS_A_LAW = 3  # enough rows for a fit, and few enough to lie between overrides
LAWFUL_QUANTILE = 0.4  # under the median, so that the usual miss is the law's even if half the log is overridden
SETPOINT_QUANTILE = 0.9  # of a set point's changes: the usual one of a ramp or a cascade, which a step stands out from
TRIED_LAGS, TRIED_DELAYS = (0.03, 0.15, 0.5, 2.0, 30.0), (0.0, 0.1, 0.25, 0.5)  # times the mean hold between steps
FEWEST_CYCLES = 50  # each becomes one row, and fewer are too few to fit
SHORTEST_CYCLE = 3  # rows; a shorter one has only one duty that switches
DUTY_SWING = 2.5  # rows of a cycle; rounding each of its two switches to a row moves a steady duty by less


class _Regression:
    """The action's moves over each window, beside the terms of a PID in velocity form: kp, ki, then the rest."""

    def __init__(self, log: Loops, loop: int, is_usable: Array) -> None:
        breaks = np.cumsum(~is_usable | log.is_first)
        reach = WINDOW + max(DERIVATIVE_LAGS)
        ends = reach + np.flatnonzero((breaks[reach:] == breaks[:-reach]) & is_usable[:-reach])
        self.ends, errors, setpoint = ends, log.errors[:, loop], log.setpoints[:, loop]
        levels = [errors, np.cumsum(errors), setpoint, *log.disturbances.T]
        for signal in (log.measured[:, loop], setpoint):
            levels += [signal - np.roll(signal, lag) for lag in DERIVATIVE_LAGS]
        self.terms = np.array([level[ends] - level[ends - WINDOW] for level in levels])
        self.moves = log.actions[ends, loop] - log.actions[ends - WINDOW, loop]
        self.count = min(PARTS, len(ends) // FEWEST_WINDOWS)

    def grams(self) -> Array:
        """(parts, terms + 1, terms + 1), with the moves first."""
        parts = np.array_split(np.vstack([self.moves, self.terms]), self.count, axis=1)
        return np.array([part @ part.T for part in parts])


def _weights(gram: Array) -> Array:
    return solve(gram[1:, 1:], gram[1:, 0])


def _misses(grams: Array, weights: Array) -> Array:
    both = np.r_[1, -weights]
    return np.maximum(grams @ both @ both, 0) + 1e-12 * grams[..., 0, 0] + 1e-300


def latest_retuning(log: Loops, loop: int, is_usable: Array) -> int:
    """The row from which the latest tuning ran, or 0 if one law holds throughout."""
    regression = _Regression(log, loop, is_usable)
    if regression.count < FEWEST_PARTS:
        return 0
    grams = regression.grams()
    before, total = np.cumsum(grams, axis=0), grams.sum(axis=0)

    def surprise(parts: int) -> float:
        sides = ((parts, before[parts - 1]), (regression.count - parts, total - before[parts - 1]))
        return sum(size * np.log(_misses(gram, _weights(gram)) / gram[0, 0].clip(1e-300)) for size, gram in sides)

    split = min(range(2, regression.count - 1), key=surprise)
    # The part that holds the change belongs to neither side.
    sides = [grams[: max(split - 1, 2)], grams[min(split + 1, regression.count - 2) :]]
    laws = [_weights(side.sum(axis=0)) for side in sides]
    if not all(law[0] * laws[1][0] > 0 and law[1] * np.sign(law[0]) > -WRONG_INTEGRAL * abs(law[0]) for law in laws):
        return 0
    for side, own, other in zip(sides, laws, laws[::-1], strict=True):
        # Both halves of a side must agree, or the laws differ only between quiet rows and steps.
        halves = np.array([half.sum(axis=0) for half in np.array_split(side, 2)])
        misses, moves = _misses(halves, own), halves[:, 0, 0]
        if misses.sum() > (1 - LAWFUL) * moves.sum() and side is sides[1]:
            return 0
        foreign = _misses(halves, np.r_[other[:2], own[2:]]), _misses(halves, other)
        if not all((one > misses + HALF_OTHER_TUNING * moves).all() for one in foreign):
            return 0
        if not all(one.sum() > OTHER_LAW * misses.sum() + OTHER_TUNING * moves.sum() for one in foreign):
            return 0
    earlier, later = ((regression.moves - law @ regression.terms) ** 2 for law in laws)
    window = int(np.argmax(np.cumsum((later - earlier) / (later + earlier + 1e-300))))
    if not FEWEST_WINDOWS <= window < len(later) - FEWEST_WINDOWS:
        return 0  # one law is the nearer throughout, so the sides differ in something other than their tuning
    row = int(regression.ends[window])
    return latest_retuning(log, loop, is_usable & (np.arange(len(log)) > row + WINDOW)) or row


def obey_one_law(logs: Sequence[Loops], loop: int, are_usable: Sequence[Array]) -> bool:
    """Whether a law that is fitted to all these logs misses hardly more of their moves than a law for each.

    It needs no model of the block or the historian, whose ways are the same in every log.
    """
    regressions = [_Regression(log, loop, rows) for log, rows in zip(logs, are_usable, strict=True)]
    if not all(regression.count and regression.moves.any() for regression in regressions):
        return False
    grams = np.array([regression.grams().sum(axis=0) for regression in regressions])
    grams /= grams[:, :1, :1]  # so that a quiet day counts as much as a rough one
    own = sum(float(_misses(gram, _weights(gram))) for gram in grams)
    excess = float(_misses(grams, _weights(grams.sum(axis=0))).sum()) - own
    return excess < min(SHARED_LAW, BESIDE_OWN_MISSES * own)


def overridden_rows(log: Loops, loop: int, is_usable: Array) -> Array:
    """Long runs in which an error stands, and the action does not move to remove it as it does elsewhere."""
    is_overridden, regression = np.zeros(len(log), bool), _Regression(log, loop, is_usable)
    if regression.count < FEWEST_PARTS:
        return is_overridden
    grams = regression.grams()
    # Least median of squares, among the laws of neighbouring parts.
    firsts = range(0, regression.count - PARTS_A_LAW + 1, PARTS_A_LAW - 1)
    laws = [_weights(grams[first : first + PARTS_A_LAW].sum(axis=0)) for first in firsts]
    shares = min(
        (_misses(grams, law) / (grams[:, 0, 0] + 1e-300) for law in laws),
        key=lambda one: np.quantile(one, LAWFUL_QUANTILE),
    )
    lawful = grams[shares <= max(OTHER_LAW * np.quantile(shares, LAWFUL_QUANTILE), OTHER_TUNING)].sum(axis=0)
    law = _weights(lawful)
    if _misses(lawful, law) > (1 - LAWFUL) * lawful[0, 0] or not law[0] * law[1] > 0:
        return is_overridden
    misses, due = np.zeros((2, len(log)))
    misses[regression.ends] = (law @ regression.terms - regression.moves) * np.sign(law[1])
    due[regression.ends] = abs(law[1]) * regression.terms[1]
    smoothed = np.convolve(misses, np.full(LONG_HOLD, 1 / LONG_HOLD), "same")
    usual = np.quantile(abs(smoothed[regression.ends]), LAWFUL_QUANTILE) + 1e-9 * np.ptp(log.actions[:, loop])
    changes = abs(log.changes(log.setpoints[:, loop]))
    steps = np.flatnonzero(changes > max(BUMP * np.quantile(changes, SETPOINT_QUANTILE), 0))
    runs = [
        run
        for side in (1, -1)
        for run in runs_of(side * smoothed > ASTRAY * usual, log.is_first)
        if run.stop - run.start >= SHORTEST_OVERRIDE and misses[run].sum() / (due[run].sum() or 1e300) > UNHEEDED
    ]
    errors = log.errors[:, loop]
    runs = [
        run for run in runs if abs(errors[run].mean()) > max(np.median(abs(errors[is_usable])), errors[run].std() / 2)
    ]
    after_steps = sum(any(0 <= run.start - step + LONG_HOLD < AFTER_STEP + LONG_HOLD for run in runs) for step in steps)
    if after_steps <= len(steps) / 2:
        is_held = held_rows(log, log.actions[:, loop])
        for run in runs:
            is_overridden[max(run.start - LONG_HOLD, 0) : run.stop + WINDOW] |= is_held[run].mean() < 1 / 2
    return is_overridden


def is_stepped_by_hand(log: Loops, loop: int) -> bool:
    """Whether the action is a few large steps between long holds, which no PID would make."""
    action = log.actions[:, loop]
    moves = abs(log.changes(action))
    is_large = moves > LARGE_MOVE * np.ptp(action)
    is_held = held_rows(log, action)
    at_physical_limit = np.isin(action, (0.0, 100.0)) & is_held
    is_mostly_steps = moves[is_large].sum() > moves.sum() / 2 and is_large.mean() < FEW_MOVES
    return bool(is_mostly_steps and is_held.mean() > NEARLY_ALL and (is_held & ~at_physical_limit).any())


def two_level_rows(log: Loops, loop: int) -> Array:
    """The long runs in which the action jumps to and fro between two values, as under a relay."""
    action = log.actions[:, loop]
    values, counts = np.unique(action, return_counts=True)
    for pair in (np.array([0, -1]), np.argsort(counts)[-2:]):  # its ends, or else its commonest values
        levels, is_two_level = values[pair], np.zeros(len(log), bool)
        # A quiet loop also flickers between two neighbouring values of a rounded action.
        flicker = max(LARGE_MOVE * np.ptp(action), LAST_DIGIT * min(abs(levels).min(), FULL_TRAVEL))
        if counts[pair].min() < RAREST_LEVEL * len(action) or np.ptp(levels) <= flicker:
            continue
        is_level = np.isin(action, levels)
        # An average over a row catches each switch halfway.
        is_level |= np.roll(is_level, 1) & np.roll(is_level, -1) & (np.roll(action, 1) != np.roll(action, -1))
        for run in runs_of(long_runs(is_level, SHORTEST_OVERRIDE), log.is_first):
            is_two_level[run] = np.count_nonzero(np.diff(action[run] > levels.mean())) >= FEWEST_SWITCHES
        if is_two_level.mean() > LEAST_TEST:
            return is_two_level
    return np.zeros(len(log), bool)


def switches_on(log: Loops, loop: int) -> Array:
    """The rows on which such an action goes to its higher level."""
    action, is_two_level = log.actions[:, loop], two_level_rows(log, loop)
    if not is_two_level.any():
        return np.flatnonzero(is_two_level)
    is_on = action > (action[is_two_level].min() + action[is_two_level].max()) / 2
    return np.flatnonzero((log.changes(is_on * 1.0) > 0) & is_two_level)


def relay_sign(log: Loops, loop: int) -> float:
    """The sign of the error at which an action with two levels nearly always switches on, as a relay does, or 0."""
    mean = np.sign(log.errors[switches_on(log, loop), loop]).mean()
    return float(np.sign(mean)) if abs(mean) > NEARLY_ALL else 0.0


def sign_by_hand(log: Loops, loop: int) -> float:
    """The sign of the plant's gain as steps in manual show it, or 0 if no plain lag follows the measurement closely.

    A fit of one-step errors attends to quick changes, and can take the first move of an inverse response for all of it.
    """
    action, measured = log.actions[:, loop].copy(), log.measured[:, loop]
    hold = len(log) / (np.count_nonzero(log.changes(action)) + 1)
    paths = [Path(1.0, lag * hold, delay * hold) for lag in TRIED_LAGS for delay in TRIED_DELAYS]
    signals = np.array([measured, *(path.response(action, log.edges) for path in paths)])
    for rows in log.stretches:
        drift = np.linalg.qr(np.vander(np.arange(rows.stop - rows.start), 2))[0]
        signals[:, rows] -= signals[:, rows] @ drift @ drift.T
    sizes = np.linalg.norm(signals, axis=1)
    likeness = max(signals[1:] @ signals[0] / (sizes[1:] * sizes[0] + 1e-300), key=abs)
    return float(np.sign(likeness)) if abs(likeness) > NEARLY_ALL else 0.0


def proportioning_cycle(log: Loops, loop: int) -> int:
    """The rows in a cycle of a time-proportioned output, or 0 for any other. A relay's rhythm is never so even."""
    rows = switches_on(log, loop)
    if len(rows) < FEWEST_CYCLES or two_level_rows(log, loop).mean() < 1 / 2:
        return 0
    gaps, action = np.diff(rows), log.actions[:, loop]
    cycle = int(np.bincount(gaps).argmax())
    duties = np.add.reduceat(action, rows)[:-1][gaps == cycle] / cycle
    is_even = (gaps % cycle == 0).mean() > EVEN_CYCLES
    varies = len(duties) > 0 and np.ptp(duties) > DUTY_SWING * np.ptp(action) / cycle
    return cycle if cycle >= SHORTEST_CYCLE and is_even and (varies or not relay_sign(log, loop)) else 0


def dither_of(log: Loops, loop: int, is_usable: Array) -> Array:
    """(rows,): the moves that were added to the controller's own as a test signal, or zeros if there was none.

    They are what no linear filter of the error explains, and they must make up most of the action's moves.
    """
    nothing, tags = np.zeros(len(log)), log.recordings[loop]
    rows = np.flatnonzero(is_usable & log.is_linked & np.roll(is_usable, 1))
    if len(rows) < FEWEST_DITHER_ROWS or tags.measured.kind is not Kind.EVERY_ROW:
        return nothing
    errors, moves = history(log.errors[:, loop].copy(), log.edges), log.changes(log.actions[:, loop])
    # The next row's change too, since the measurement may be stamped late.
    terms = np.vstack([errors, np.roll(errors[0], -1), np.ones(len(log)), log.changes(log.disturbances).T])
    kept = rows
    for _ in range(TRIMMINGS):
        fitted = some(kept, MOST_WINDOWS)
        weights = solve(terms[:, fitted] @ terms[:, fitted].T, terms[:, fitted] @ moves[fitted])
        misses = moves - weights @ terms
        usual = max(np.median(abs(misses[rows])), tags.action.resolution / 2)
        kept = rows[abs(misses[rows]) <= BUMP * usual]
    added, bumps = nothing.copy(), np.setdiff1d(rows, kept)
    is_sparse = len(bumps) >= FEWEST_BUMPS and misses[bumps] @ misses[bumps] > misses[kept] @ misses[kept] / 2
    own = bumps if is_sparse else rows
    added[own] = misses[own]
    level = np.cumsum(added)
    is_large = (
        added.std() > tags.action.resolution
        and added @ added > DITHER_SHARE / (BUMP_LEEWAY if is_sparse else 1) * moves[rows] @ moves[rows]
    )
    # A test signal keeps coming back. What wanders off is more likely a feed-forward from a load that is not logged.
    firsts = own[np.diff(own, prepend=-2) > 1] if is_sparse else own  # an average spreads a bump over two rows
    turns = np.count_nonzero(np.diff(np.sign(added[firsts]))) > len(firsts) / 2
    is_exact_enough = is_sparse and misses[kept].std() < CLEAN_BUMPS * np.sqrt(np.mean(added[own] ** 2))
    if not ((is_large or is_exact_enough) and turns and np.ptp(level)):
        return nothing
    return added if is_sparse or _moves_the_plant(log, loop, level) else nothing


def _moves_the_plant(log: Loops, loop: int, signal: Array) -> bool:
    """Whether the measurement answers this part of the action, by their whitened cross-correlation (Box and Jenkins).

    A skew or a position feedback also leaves part of the action unexplained: the block's answer to readings that the
    rows lack. The next rows echo those readings, but the other way from the plant, since the block opposes them.
    """
    cause, effect = (_news(log, column) for column in (signal, log.measured[:, loop]))
    # From the second row, since the first was among the terms that explained the action.
    lags = np.arange(2, min(LATEST_ANSWER, len(cause) // 2))
    correlations = np.array([cause[:-lag] @ effect[lag:] for lag in lags])
    peak = np.argmax(abs(correlations))
    is_opposed = correlations[peak] * controller_sign(log.errors[:, loop], log.actions[:, loop]) < 0
    if is_opposed and lags[peak] <= LATEST_ECHO:
        return False
    return bool(abs(correlations[peak]) > max(LEAST_ANSWER, ANSWER_BY_CHANCE / np.sqrt(len(cause))))


def _news(log: Loops, signal: Array) -> Array:
    """What its own past does not foretell of a signal, scaled to a length of 1."""
    table = history(signal.copy(), log.edges)[:, :MOST_WINDOWS]
    past = np.vstack([table[1:], np.ones(table.shape[1])])
    news = table[0] - solve(past @ past.T, past @ table[0]) @ past
    return news / (np.linalg.norm(news) + 1e-300)


def foretold_share(log: Loops, signal: Array, causes: Sequence[Array]) -> float:
    """How much of what its own past leaves of the signal's moves is foretold by the causes (Granger's test).

    The largest moves are left out, since they may answer something that the log lacks, such as a set point.
    """
    own, *seen = (history(column.copy(), log.edges)[:, :MOST_WINDOWS] for column in (signal, *causes))
    is_usual = abs(own[0] - own[0].mean()) <= 2 * own[0].std()
    squares = []
    for known in (own[1:], np.vstack([own[1:], *seen])):
        known, moves = np.vstack([known, np.ones(known.shape[1])])[:, is_usual], own[0, is_usual]
        squares.append(np.sum((moves - solve(known @ known.T, known @ moves) @ known) ** 2))
    return float(1 - squares[1] / squares[0] - len(seen) * len(own) / is_usual.sum()) if squares[0] else 0.0
