"""The tolerances that several modules share. Any other is named in the module that uses it."""

TINY = 1e-300  # absolute: stands in for zero in a divisor
FLOAT_NOISE = 1e-12  # relative: what rounding leaves after some thousands of operations
SOLVER_NOISE = 1e-7  # relative: what a conic solver leaves of a quantity that should be zero
ROUNDING = 1e-9  # relative: two computed numbers this close are the same one
NUDGE = 1e-6  # of a step or a cell: keeps a count that is whole from being rounded the wrong way
