"""One cost at all points at once, as numbers and as CVXPY expressions."""
