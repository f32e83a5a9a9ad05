"""A band or samples in; points, and the probabilities allowed on them, out."""
