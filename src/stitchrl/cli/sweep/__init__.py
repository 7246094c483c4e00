"""Composes a sweep's jobs, launches them and sums them up. A single run is a sweep of one job."""
