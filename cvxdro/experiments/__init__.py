"""Comparing solvers, tuning on held-out data, and repeated trials."""
