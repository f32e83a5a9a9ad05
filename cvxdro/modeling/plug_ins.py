"""Find estimates that a model works out from its rows, and then treats as sure numbers.

`rows.mean(axis=0) @ weights` is one. No new row can change it, so a study cannot test it.
"""

import hashlib
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import ROUNDING

PRODUCTS = ("multiply", "mulexpression", "quadform")
UNSURE = (WorstCase, RandomVariable)
PLUG_IN = (
    "The model multiplies a variable by numbers that it works out from its rows, as in "
    "rows.mean(axis=0) @ x. They keep their fitted values on new rows, so the scores, bounds and "
    "verdicts may be far too good. Write that part as a term, such as min_expectation(xi @ x), "
    "with xi = RandomVariable(EmpiricalAmbiguity(rows))."
)


def coefficients_of(problem: cp.Problem, in_the_objective: bool = True) -> bytes:
    """Return a digest of the variables' coefficients, to compare two fits by."""
    roots = [problem.objective, *problem.constraints] if in_the_objective else problem.constraints
    found = b"".join(each.tobytes() for root in roots for each in _coefficients_in(root))
    return found and hashlib.sha256(found).digest()


def has_its_samples_mean(model: Model) -> bool:
    """Return whether a coefficient is a multiple of the means of some set's columns.

    That is the one plug-in that shows without the function that built the model.
    """
    roots = [model.problem.objective, *model.problem.constraints]
    coefficients = [each.ravel() for root in roots for each in _coefficients_in(root)]
    sets = filter(None, (random.ambiguity.data.weighted for random in model.random_variables))
    means = [np.ravel(weights @ samples) for samples, weights in sets]
    pairs = ((each, mean) for each in coefficients for mean in means if each.size == mean.size)
    return any(np.ptp(mean) and _are_parallel(each, mean) for each, mean in pairs)


def _are_parallel(first: Array, second: Array) -> bool:
    rest = first - second * (first @ second) / (second @ second)
    return bool(np.linalg.norm(rest) < ROUNDING * np.linalg.norm(first))


def _coefficients_in(node: Any) -> list[Array]:
    if isinstance(node, WorstCase):
        return _coefficients_in(node.cost)
    if not (variables := node.variables()):
        return []
    found = [each for arg in node.args for each in _coefficients_in(arg)]
    # The factor of a boolean is mostly a big M, for which the rows' largest value does well.
    if trees.kind(node) in PRODUCTS and not all(v.attributes["boolean"] for v in variables):
        numbers = (arg for arg in node.args if not (arg.variables() or trees.find(UNSURE, arg)))
        found += [trees.dense(arg.value) for arg in numbers]
    return found
