"""Writes finished jobs to MLflow, and reads them back."""
