"""Finds how a loop's plant responds to its actions, and replays the log under other controllers."""
