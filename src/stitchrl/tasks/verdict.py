"""Whether to trust a policy, and why, in plain words."""

from dataclasses import dataclass, field

from stitchrl.core.arrays import Array
from stitchrl.data import Batch
from stitchrl.estimators import Backtest
from stitchrl.estimators.support import effective_dimension

FEWEST_ROWS, FEW_ROWS = 100, 1_000
DOUBTFUL_FAR = 0.15
DOUBTFUL_CONFOUNDING = 0.3
DOUBTFUL_ALTERNATION = 0.15
CLOSE_ERROR, ROUGH_ERROR, DOUBTFUL_ERROR = 0.3, 0.55, 0.8
DOUBTFUL_VARIATION = 0.15


@dataclass
class Verdict:
    faults: list[str] = field(default_factory=list)  # any of these makes it unsupported
    doubts: list[str] = field(default_factory=list)
    merits: list[str] = field(default_factory=list)

    @property
    def word(self) -> str:
        return "unsupported" if self.faults else "doubtful" if self.doubts else "supported"

    @property
    def reasons(self) -> list[str]:
        return self.faults + self.doubts + self.merits

    def weigh_size(self, batch: Batch) -> None:
        rows, dim, axes = len(batch), batch.state_dim + batch.action_dim, effective_dimension(batch)
        if rows < FEWEST_ROWS:
            self.faults.append(f"{rows} transitions are too few to both find a policy and check it. Log more.")
        elif rows < 2**axes or rows < 10 * dim:
            self.faults.append(
                f"There are too many dimensions for the rows: {rows:,} transitions vary in {axes} independent "
                f"directions of {dim}, so no row has near neighbours. Use fewer columns, or log more."
            )
        elif rows < max(FEW_ROWS, 10 * 2**axes):
            self.doubts.append(f"{rows:,} transitions are few for {dim} dimensions, so these checks are rough.")

    def weigh_actions(self, variation: Array, batch: Batch, names: list[str], least: float) -> None:
        moves = batch.actions.min(axis=0) < batch.actions.max(axis=0)
        mend = "so the log cannot say what another action would do. Log with some random changes to the action."
        if not moves.any():
            self.faults.append(f"The action never varies, {mend}")
        elif variation.max() < least:
            self.faults.append(f"The action is almost fixed by the state (it varies by {variation.max():.1%}), {mend}")
        elif (lowest := variation[moves].min()) < DOUBTFUL_VARIATION:
            name = names[variation.tolist().index(lowest)]
            self.doubts.append(f"At a given state, the action {name} varies by only {lowest:.0%} of its spread.")
        else:
            self.merits.append("The log tries different actions at the same state.")

    def weigh_confounding(self, shift: float, alternation: float, test: Backtest) -> None:
        # A curved system shifts a linear effect too, but then the backtest is close.
        if shift > DOUBTFUL_CONFOUNDING and test.error > CLOSE_ERROR:
            self.doubts.append(
                f"The action's apparent effect changes by {shift:.0%} once earlier states are known, so the state is "
                "noisy or lacks something. Try dataset.lags, more columns, or a log with random changes to the action."
            )
        elif alternation > DOUBTFUL_ALTERNATION and test.error > ROUGH_ERROR:
            self.doubts.append(
                "Sensor noise is large beside the state's changes, and a controller's reactions to the true state can "
                "then pass as its effects. Try dataset.lags, a longer time step, or larger changes to the action."
            )

    def weigh_backtest(self, test: Backtest) -> None:
        steps = f"{test.steps} step{'s' * (test.steps > 1)}"
        found = f"In a backtest over {steps}, the error is {test.error:.0%} of that of assuming that nothing changes."
        mend = " The log may be mostly noise, or the state may lack something: try more columns or dataset.lags."
        if test.error > 1 and test.unexplained > 0.5:
            self.faults.append(found + mend)
        elif test.error > DOUBTFUL_ERROR or test.unexplained > 0.4:
            self.doubts.append(found + mend)
        else:
            self.merits.append(found)

    def weigh_coverage(self, far: float) -> None:
        found = f"The policy leaves the data on {far:.0%} of its steps."
        (self.doubts if far > DOUBTFUL_FAR else self.merits).append(found)

    def weigh_gain(self, gain: float, half_width: float, disagreement: float) -> None:
        """`disagreement` is between the policy's cost on the search's rows and on the held-out ones."""
        side = "less" if gain >= 0 else "more"
        found = f"On held-out rows it costs {abs(gain):.5g} ± {half_width:.5g} {side} than the logged behaviour"
        if gain <= half_width:
            self.doubts.append(f"{found}, which is no clear gain.")
        elif disagreement > gain / 2:
            self.doubts.append(f"{found}, but two parts of the log disagree about its cost by {disagreement:.3g}.")
        else:
            self.merits.insert(0, f"{found}.")
