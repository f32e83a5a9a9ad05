"""CVXPY trees: our leaves, walking, splitting and convexity."""
