"""Changes of units inside a cone, which one factor for each cone cannot make.

The cones of log x, exp x and a matrix's inverse hold the constant 1, beside which an x of a billion
is lost. But log x = log(x / s) + log s, and D X D is semidefinite whenever X is. A rough answer
shows which s and D bring the entries of each cone to one size.
"""

import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array
from cvxdro.numerics.solving.cones import Cones

SKEWED = 3.0  # a logarithm: entries that differ by less are left alone
FURTHEST = 60.0  # a logarithm: no change is larger


def evening_out(cones: Cones, slack: Array, duals: Array) -> sp.csr_array:
    """Return the change of rows that evens out the cones at an answer."""
    factors, first = np.ones(len(slack)), cones.exponentials
    with np.errstate(all="ignore"):
        # y exp(x / y) <= z stays true if x loses c y, and z is divided by exp(c).
        x, y, z = slack[first], slack[first + 1], slack[first + 2]
        shifts = _if_skewed(np.where(y > 0, np.fmin(x / y, np.log(z / y)), 0.0))
        factors[first + 2] = np.exp(-shifts)
        for entries, rows, columns in cones.semidefinite():
            # A diagonal entry may be zero at the optimum, so its dual has half of the say.
            diagonal = entries[rows == columns]
            logs = np.log(np.abs(duals[diagonal] / slack[diagonal])) / 2
            logs = _if_skewed(logs - np.median(logs))
            factors[entries] = np.exp((logs[rows] + logs[columns]) / 2)
    shears = sp.csr_array((-shifts, (first, first + 1)), shape=(len(slack),) * 2)
    return sp.csr_array(sp.diags_array(factors) + shears)


def sizes(cones: Cones, slack: Array) -> Array:
    """Return the size of each row of a curved cone that shows the cone's unit, and 0 elsewhere."""
    rows = [cones.heads, cones.heads + 1, cones.powers, cones.powers + 1]
    rows += [cones.exponentials + 1, cones.exponentials + 2]
    rows += [entries[first == second] for entries, first, second in cones.semidefinite()]
    return np.where(np.isin(np.arange(len(slack)), np.concatenate(rows)), np.abs(slack), 0.0)


def _if_skewed(logs: Array) -> Array:
    is_skewed = np.isfinite(logs) & (np.abs(logs) > SKEWED)
    return np.where(is_skewed, np.clip(logs, -FURTHEST, FURTHEST), 0.0)
