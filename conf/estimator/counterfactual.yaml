# Replays a control loop's log, corrected by a fitted response. experiment=from_log uses it if there is a set point.
_target_: stitchrl.estimators.Counterfactual
responses: 24 # plausible ones, which stand for the uncertainty
