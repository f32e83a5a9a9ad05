"""Compare solvers, on one problem or on many, with every decision scored on the same points."""
