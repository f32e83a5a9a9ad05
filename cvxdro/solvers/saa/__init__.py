"""The sample-average method: the finite program, solved by a conic solver."""
