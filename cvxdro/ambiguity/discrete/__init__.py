"""A set from a user's own constraints on the probabilities of some points."""
