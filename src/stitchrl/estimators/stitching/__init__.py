"""Joins rows into trajectories, and corrects each row for its distance from the query."""
