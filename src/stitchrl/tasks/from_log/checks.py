"""What speaks for and against a log of transitions, and a policy that is scored on it."""

import math
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array, spread
from stitchrl.data import Batch
from stitchrl.data.lags import better_lags
from stitchrl.data.schema import Schema
from stitchrl.estimators import Backtest
from stitchrl.estimators.diagnostics.support import action_variation, alternation, confounding, effective_dimension
from stitchrl.policies import Policy
from stitchrl.tasks.from_log.cloning import misses
from stitchrl.tasks.verdict import Check, doubt, fault, merit

FEWEST_ROWS, FEW_ROWS = 100, 1_000  # a third of these must fill the intervals at all, and fill them well
ROWS_A_DIMENSION = 10  # the usual rule for a regression; also for each of the 2^d corners of the data
DOUBTFUL_VARIATION = 0.15  # of an action's spread; with less, its effect is mostly extrapolated
DOUBTFUL_FAR = 0.15  # the log's own rows count as far on a tenth of their steps
DOUBTFUL_CONFOUNDING = 0.3  # a smaller shift in the action's effect leaves a feedback gain usable
DOUBTFUL_ALTERNATION = 0.15  # disturbances give 0, and sensor noise alone 0.5
# A backtest's error, as a share of "nothing changes". Below the first two, those two signs have other causes.
CLOSE_ERROR, ROUGH_ERROR, DOUBTFUL_ERROR = 0.3, 0.55, 0.8
DOUBTFUL_UNEXPLAINED, HOPELESS_UNEXPLAINED = 0.4, 0.5  # the same, beyond the log's own noise
DOUBTFUL_DISAGREEMENT = 0.5  # of the gain: past this, it depends on which rows are asked
# What no fit shows. The first is a share of the gain. The second is a share of the cost that is left, for each unit of
# backtest error: on the tuning families, small gains on noisy logs were off by as much as large ones.
MODEL_ERROR, LEFTOVER_ERROR = 0.12, 0.25
OVERSTATED_COST = 0.3  # of the cost that is left: far rows add noise of their own, so a good policy can look worse
RESTLESS_RATIO, RESTLESS_SHARE = 3, 0.1  # of the logged moves and of the action's range: wear that an operator notices


def check_size(batch: Batch) -> list[Check]:
    rows, dim, axes = len(batch), batch.state_dim + batch.action_dim, effective_dimension(batch)
    if rows < FEWEST_ROWS:
        return [fault(f"{rows} transitions are too few to both find a policy and check it. Log more.")]
    if rows < max(2**axes, ROWS_A_DIMENSION * dim):
        return [
            fault(
                f"There are too many dimensions for the rows: {rows:,} transitions vary in {axes} independent "
                f"directions of {dim}, so no row has near neighbours. Use fewer columns, or log more."
            )
        ]
    if rows < max(FEW_ROWS, ROWS_A_DIMENSION * 2**axes):
        return [doubt(f"{rows:,} transitions are few for {dim} dimensions, so these checks are rough.")]
    return []


def variation_of(batch: Batch, clone: Policy, held_out: Batch) -> Array:
    """How much each action varies at a given state: what neither its neighbours nor the clone can predict."""
    variation = action_variation(batch)
    if batch.measured_dim < batch.state_dim:  # with lags a clone just repeats the last action
        return variation
    return np.minimum(variation, np.quantile(misses(clone, held_out), 0.75, axis=0) / spread(batch.actions))


def check_stitching(batch: Batch, test: Backtest) -> list[Check]:
    return [_check_backtest(test), *_check_confounding(batch, test), *_check_lags(batch, test)]


def _check_lags(batch: Batch, test: Backtest) -> list[Check]:
    if test.is_exact or (lags := better_lags(batch)) is None:
        return []
    return [doubt(f"The state lacks something that its past shows. Set dataset.lags={lags}, which predicts better.")]


def check_actions(batch: Batch, variation: Array, least: float) -> Check:
    moves = batch.actions.min(axis=0) < batch.actions.max(axis=0)
    mend = "so the log cannot say what another action would do. Log with some random changes to the action."
    if not moves.any():
        return fault(f"The action never varies, {mend}")
    if variation.max() < least:
        return fault(f"The action is almost fixed by the state (it varies by {variation.max():.1%}), {mend}")
    if (lowest := variation[moves].min()) < DOUBTFUL_VARIATION:
        names = (batch.schema or Schema.numbered(batch.state_dim, batch.action_dim)).action
        name = names[variation.tolist().index(lowest)]
        return doubt(f"At a given state, the action {name} varies by only {lowest:.0%} of its spread.")
    return merit("The log tries different actions at the same state.")


def _check_confounding(batch: Batch, test: Backtest) -> list[Check]:
    # A curved system shifts a linear effect too, but then the backtest is close.
    if test.error > CLOSE_ERROR and (shift := confounding(batch)) > DOUBTFUL_CONFOUNDING:
        return [
            doubt(
                f"The action's apparent effect changes by {shift:.0%} once earlier states are known, so the state is "
                "noisy or lacks something. Try more columns, or a log with random changes to the action."
            )
        ]
    if test.error > ROUGH_ERROR and alternation(batch) > DOUBTFUL_ALTERNATION:
        return [
            doubt(
                "Sensor noise is large beside the state's changes, and a controller's reactions to the true state can "
                "then pass as its effects. Try a longer time step, or larger changes to the action."
            )
        ]
    return []


def _check_backtest(test: Backtest) -> Check:
    steps = f"{test.steps} step{'s' * (test.steps > 1)}"
    found = (
        f"In a backtest, which predicts logged rows {steps} ahead, "
        f"the error is {test.error:.0%} of that of assuming that nothing changes."
    )
    mend = " The log may be mostly noise, or the state may lack something: try more columns."
    if test.error > 1 and test.unexplained > HOPELESS_UNEXPLAINED:
        return fault(found + mend)
    if test.error > DOUBTFUL_ERROR or test.unexplained > DOUBTFUL_UNEXPLAINED:
        return doubt(found + mend)
    return merit(found)


def check_coverage(far: float, far_limit: float, is_held: bool = False) -> Check:
    if is_held and far > far_limit:
        return doubt(
            f"The controller keeps close to the logged actions, but its stitched runs drift off the data on {far:.0%} "
            "of their steps, so its saving is only a rough estimate."
        )
    grade = fault if far > far_limit else doubt if far > DOUBTFUL_FAR else merit
    return grade(f"The controller leaves the data, going where the log has never been, on {far:.0%} of its steps.")


class Gain(NamedTuple):
    """What a policy saves on held-out rows, and how that can be off. All are in units of cost."""

    size: float
    sampling_error: float  # half of its 95% interval, if stitching were exact
    disagreement: float  # between the policy's cost on the search's rows and on the held-out ones
    gloom: float  # how much less it saves under the gloomiest plausible fit
    leftover: float  # its cost above that of the log's cheapest steps
    backtest_error: float
    overcharge: float  # of the logged controller by stitching, which may flatter another policy by as much

    @property
    def saving(self) -> float:
        """As a share of all that there was to save."""
        return self.size / (self.size + self.leftover) if self.size > 0 else 0.0

    @property
    def upside(self) -> float:
        """How much more it may save than `model_error` allows."""
        return OVERSTATED_COST * self.leftover

    @property
    def model_error(self) -> float:
        return math.hypot(
            self.disagreement,
            self.gloom,
            self.overcharge,
            MODEL_ERROR * self.size,
            LEFTOVER_ERROR * self.leftover * min(self.backtest_error, 1.0),
        )

    @property
    def half_width(self) -> float:
        return math.hypot(self.sampling_error, self.model_error)

    @property
    def is_explained_away(self) -> bool:
        """Whether other rows, a gloomier fit and the known error of stitching together can take all of it away."""
        return self.size <= self.disagreement + self.gloom + self.overcharge


def check_gain(gain: Gain) -> Check:
    found = "On held-out rows, which the search never saw, it costs"
    if gain.size <= 0:
        return doubt(f"{found} no less than the logged behaviour.")
    if gain.size <= gain.half_width:
        return doubt(
            f"{found} less than the logged behaviour, but that is no clear saving beside the estimate's error."
        )
    if gain.disagreement > DOUBTFUL_DISAGREEMENT * gain.size:
        share = gain.disagreement / gain.size
        return doubt(f"{found} less, but two parts of the log disagree about that by {share:.0%} of the saving.")
    return merit(f"{found} clearly less than the logged behaviour.")


def restlessness(batch: Batch, points: Array) -> list[str]:
    """A warning, since a cost with no term for the action rewards a controller that wears its actuator out."""
    moves = np.abs(np.diff(points[..., batch.state_dim :], axis=1)).reshape(-1, batch.action_dim)
    moves, logged = moves[~np.isnan(moves[:, 0])], np.abs(np.diff(batch.actions, axis=0)).mean(axis=0)
    calm = np.maximum(RESTLESS_RATIO * logged, RESTLESS_SHARE * np.ptp(batch.actions, axis=0))
    if len(moves) and (moves.mean(axis=0) > calm).any():
        return ["The policy moves its action far more than the log does. For a calmer one, add the action to the cost."]
    return []
