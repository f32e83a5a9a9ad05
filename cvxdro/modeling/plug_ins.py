"""Find estimates that a model works out from its rows, and then treats as sure numbers.

`rows.mean(axis=0) @ weights` is one. No new row can change it, so a study cannot test it.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.cvxpy_internals import restoring
from cvxdro.expressions import trees
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.model import Model
from cvxdro.modeling.provenance import model_on
from cvxdro.modeling.terms import WorstCase

PRODUCTS = ("multiply", "mulexpression", "quadform")
PLUG_IN = (
    "The model multiplies a variable by numbers that it works out from its rows, as in "
    "rows.mean(axis=0) @ x. They keep their fitted values on new rows, so the scores, bounds and "
    "verdicts may be far too good. Write that part as a term, such as min_expectation(xi @ x), "
    "with xi = RandomVariable(EmpiricalAmbiguity(rows))."
)


def coefficients_of(problem: cp.Problem, in_the_objective: bool = True) -> bytes:
    """Return a digest of the variables' coefficients outside the terms, to compare two fits by."""
    roots = [problem.objective, *problem.constraints] if in_the_objective else problem.constraints
    found = b"".join(each for root in roots for each in _coefficients_in(root))
    return found and hashlib.sha256(found).digest()


def has_plug_ins(model: Model, given: GivenRows, build: Callable[[Any], Any]) -> bool:
    """Return whether a coefficient changes if `build` gets half of the rows, and all else alike."""
    if len(given) < 4 or not (mine := coefficients_of(model.problem)):
        return False
    half = GivenRows(given.take(np.arange(len(given) // 2)))
    with restoring([*model.variables, *model.problem.parameters()]):
        other = model_on(build, half)
        return other is not None and coefficients_of(other.problem) != mine


def _coefficients_in(node: Any) -> list[bytes]:
    if isinstance(node, WorstCase) or not (variables := node.variables()):
        return []
    found = [each for arg in node.args for each in _coefficients_in(arg)]
    # The factor of a boolean is mostly a big M, for which the rows' largest value does well.
    if trees.kind(node) in PRODUCTS and not all(v.attributes["boolean"] for v in variables):
        numbers = (arg for arg in node.args if not (arg.variables() or trees.find(WorstCase, arg)))
        found += [trees.dense(arg.value).tobytes() for arg in numbers]
    return found
