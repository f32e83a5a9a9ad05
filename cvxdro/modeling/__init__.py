"""What the user writes: worst-case terms, their checks, and the problem that holds them."""
