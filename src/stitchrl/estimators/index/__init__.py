"""Finds a batch's rows that are nearest to a point."""
