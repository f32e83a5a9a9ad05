"""Random variables, worst-case terms, and a cost evaluated at all points at once."""
