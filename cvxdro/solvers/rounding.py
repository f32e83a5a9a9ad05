"""Round a decision to the safe side of its chance constraints.

A solver may return a stock of 57.99999999 for 58. That is close enough for any other constraint,
but it would miss every day on which the demand is 58.
"""

import cvxpy as cp
import numpy as np

from cvxdro.costs.numeric import NumericCost, stacked_values
from cvxdro.evaluation.decision import Decision
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import has_integers
from cvxdro.inputs import Array
from cvxdro.tolerances import FLOAT_NOISE, ROUNDING

MOST_STEPS = 200
NEAR = 1e-5  # of an excess's terms: this close to zero, the solver meant it to be zero


def to_the_safe_side(decision: Decision) -> Decision:
    """Return the decision, moved by about a solver's error so that its events hold exactly."""
    model = decision.model
    if not model.chances:
        return decision
    variables, x = model.variables, decision.entries
    whole = np.concatenate([np.full(v.size, has_integers([v])) for v in variables])
    x = _inside_their_bounds(variables, x)
    for form in model.chance_forms.values():
        assert form.excess is not None
        with decision.held():
            worst = NumericCost(cp.max(form.excess), variables, form.points)
            sizes = np.abs(stacked_values([form.excess], form.points)[0])
        slopes = worst.gradient(x, np.full(len(form.points), 1 / len(form.points)))
        size = sizes.max() + np.abs(slopes) @ np.abs(x)
        meant = worst.costs(x) <= NEAR * size
        for _ in range(MOST_STEPS):
            over = np.where(meant, worst.costs(x), -np.inf) + ROUNDING * size
            slope = worst.gradient(x, 1.0 * (np.arange(len(over)) == over.argmax())) * ~whole
            if over.max() <= 0 or not slope.any():
                break
            step = (over.max() + FLOAT_NOISE * size) * slope / (slope @ slope)
            x = _inside_their_bounds(variables, x - step)
    return decision.moved_to(x, decision.solutions)


def _inside_their_bounds(variables: list[cp.Variable], x: Array) -> Array:
    values = trees.by_variable(variables, x).items()
    return np.concatenate([trees.dense(v.project(value)).ravel() for v, value in values])
