"""Tuning on held-out data, and repeated trials."""
