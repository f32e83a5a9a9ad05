"""Find estimates that a model works out from its rows, and then treats as sure numbers.

`rows.mean(axis=0) @ weights` is one. No new row can change it, so a study cannot test it.
"""

import hashlib
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.cvxpy_internals import Atom
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import ROUNDING

PRODUCTS = ("multiply", "mulexpression", "quadform")
UNSURE = (WorstCase, RandomVariable)
PLUG_IN = (
    "The model has numbers that it takes from its rows, as in rows.mean(axis=0) @ x or "
    "cp.mean(cp.pos(rows - x)). They keep their fitted values on new rows, so the scores, bounds "
    "and verdicts may be far too good. Write that part as a term, such as min_expectation(xi @ x), "
    "with xi = RandomVariable(EmpiricalAmbiguity(rows))."
)


def coefficients_of(problem: cp.Problem, in_the_objective: bool = True) -> bytes:
    """Return a digest of the variables' coefficients, to compare two fits by."""
    roots = [problem.objective, *problem.constraints] if in_the_objective else problem.constraints
    found = b"".join(each.tobytes() for root in roots for each in _coefficients_in(root))
    return found and hashlib.sha256(found).digest()


def shows_its_samples(model: Model) -> bool:
    """Return whether a coefficient is a multiple of some set's samples, or of their means.

    Those are the plug-ins that show without the function that built the model.
    """
    roots = [model.problem.objective, *model.problem.constraints]
    coefficients = [each.ravel() for root in roots for each in _coefficients_in(root)]
    sets = filter(None, (random.ambiguity.data.weighted for random in model.random_variables))
    figures = [np.ravel(each) for rows, weights in sets for each in (rows, weights @ rows)]
    pairs = ((each, other) for each in coefficients for other in figures if each.size == other.size)
    return any(np.ptp(other) and _are_parallel(each, other) for each, other in pairs)


def _are_parallel(first: Array, second: Array) -> bool:
    rest = first - second * (first @ second) / (second @ second)
    return bool(np.linalg.norm(rest) < ROUNDING * np.linalg.norm(first))


def _coefficients_in(node: Any, in_a_term: bool = False, in_a_curve: bool = False) -> list[Array]:
    """Return the variables' factors. Outside the terms, add all tables and all numbers in curves.

    A limit may well be set from the rows, as in x <= rows.max(axis=0), so it is left out.
    """
    if isinstance(node, WorstCase):
        return _coefficients_in(node.cost, in_a_term=True)
    if not (variables := node.variables()):
        return []
    in_a_curve |= not in_a_term and isinstance(node, Atom) and not node.is_atom_affine()
    found = [each for arg in node.args for each in _coefficients_in(arg, in_a_term, in_a_curve)]
    # The factor of a boolean is mostly a big M, for which the rows' largest value does well.
    is_product = trees.kind(node) in PRODUCTS
    is_a_big_m = is_product and all(each.attributes["boolean"] for each in variables)
    if is_a_big_m or _is_a_limit(node) or (in_a_term and not is_product):
        return found
    numbers = (arg for arg in node.args if not (arg.variables() or trees.find(UNSURE, arg)))
    tables = (trees.dense(arg.value) for arg in numbers)
    return found + [each for each in tables if is_product or in_a_curve or _has_several(each)]


def _is_a_limit(node: Any) -> bool:
    """Return whether a node is a constraint on a term, or on each entry of a variable."""
    return isinstance(node, cp.Constraint) and any(
        trees.find(WorstCase, side) or (isinstance(side, cp.Variable) and side.size == node.size)
        for side in node.args
    )


def _has_several(numbers: Array) -> bool:
    """CVXPY may have repeated one number to fill a shape."""
    return bool(np.any(numbers != numbers.flat[0]))
