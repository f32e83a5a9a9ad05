"""Events, and the exact forms of a constraint on their worst-case probability."""
