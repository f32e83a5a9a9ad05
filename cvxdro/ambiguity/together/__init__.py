"""`a & b`: the distributions that are in two sets."""
