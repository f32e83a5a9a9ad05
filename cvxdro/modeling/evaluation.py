"""`evaluate` takes problems, so it lives with the one score, in a later layer."""

from cvxdro.evaluation.rows.evaluate import evaluate

__all__ = ["evaluate"]
