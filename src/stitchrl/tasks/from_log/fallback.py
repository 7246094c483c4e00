"""What is handed over when no improvement is supported. It must not be much worse than the log."""

from numpy.random import Generator

from stitchrl.policies import Policy
from stitchrl.tasks.from_log.checks import check_coverage, check_gain
from stitchrl.tasks.from_log.choosing import Candidate
from stitchrl.tasks.from_log.cloning import final_clone
from stitchrl.tasks.from_log.groundwork import Groundwork
from stitchrl.tasks.from_log.hidden_causes import check_hidden_causes, clone_warning
from stitchrl.tasks.from_log.judging import gain_of_candidate
from stitchrl.tasks.from_log.scoring import Leash
from stitchrl.tasks.from_log.settings import Settings
from stitchrl.tasks.verdict import Check, doubt, fault, has_fault


def fall_back(
    settings: Settings, groundwork: Groundwork, found: Candidate, faults: list[Check], leash: Leash, rng: Generator
) -> tuple[Candidate, list[Check]]:
    """`faults` are those that ruled out what the search `found`."""
    batch, habit = settings.estimator.batch, groundwork.baseline.habit

    def refusal(kept: str, warning: str = "") -> list[Check]:
        last = fault(f"The log cannot support an improvement, so the policy is {kept}.{warning}")
        return [*groundwork.checks, *faults, last]

    if isinstance(settings.policies, Policy):
        return groundwork.baseline.clone, refusal("the one that you started from")
    causes = check_hidden_causes(batch, found.policy)
    if found.restart and not causes and _mends_the_clone(groundwork, found):
        return found, refusal("the best that was found, since a clone of this family is much worse than the log")

    policy, warning = final_clone(habit.spare, batch, rng), clone_warning(habit)
    clone = Candidate(policy, groundwork.held_out.try_out(policy))
    # What looks like noise may have answered a hidden cause, and leaving it out would then do harm.
    is_only_noisy = habit.is_feedback and not has_fault(groundwork.checks + causes)
    if is_only_noisy and (gain := gain_of_candidate(groundwork, clone)).size > gain.sampling_error:
        reason = "Nothing that was found is safely better than the logged controller without its noise"
        coverage = check_coverage(clone.rollouts.far, leash.far_limit, is_held=True)
        checks = [doubt(f"{reason}, so the policy is a clone of that.{warning}"), check_gain(gain), coverage]
        return clone, checks + check_hidden_causes(batch, policy) + groundwork.checks
    return clone, refusal("a clone of the logged behaviour", warning)


def _mends_the_clone(groundwork: Groundwork, found: Candidate) -> bool:
    """Whether the clone is clearly worse than both the log and `found`, as when its family cannot follow the log."""
    cloned, gain = groundwork.baseline.clone.rollouts.returns, gain_of_candidate(groundwork, found)
    return all(
        (cloned - other).mean() > groundwork.held_out.half_width(cloned - other) + gain.model_error
        for other in (groundwork.baseline.behaviour, found.rollouts.returns)
    )
