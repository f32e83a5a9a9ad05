"""The tolerances that several modules share. Any other is named in the module that uses it.

An error is judged against the *spread* of a quantity, which is how much it varies with the
outcome, and not against its size. Adding a constant to a cost then loosens nothing.
"""

TINY = 1e-300  # absolute: stands in for zero in a divisor
LAST_BITS = 1e-14  # relative: what rounding leaves after a few operations
FLOAT_NOISE = 1e-12  # relative: what rounding leaves after some thousands of operations
ROUNDING = 1e-9  # relative: two computed numbers this close are the same one
PRECISION = 1e-8  # relative: the closest that an iterative method can settle a number
SOLVER_NOISE = 1e-7  # relative: what a conic solver leaves of a quantity that should be zero
NUDGE = 1e-6  # of a step or a cell: keeps a count that is whole from being rounded the wrong way
FEASIBLE = 1e-5  # of a constraint's scale: a decision this close to it meets it
OPTIMAL = 1e-4  # of the loss's scale: a decision this close to a lower bound is optimal

WIDEST = 10.0  # spreads: the most that a value's own size counts for
NEAR_ZERO = 0.01  # spreads: the least that it counts for, where a method stops at a share of it


def scale_of(value: float, spread: float) -> float:
    """Return what an error in a value is measured against: its size, kept near its spread."""
    return min(max(abs(value), spread), WIDEST * spread)


def allowance(tol: float, value: float, spread: float) -> float:
    """Return the error that a relative tolerance allows in a value with this spread."""
    return max(tol * scale_of(value, spread), PRECISION * abs(value))
