"""Bounds on the true cost of a decision."""
