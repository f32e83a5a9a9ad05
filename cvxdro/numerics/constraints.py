"""Small rewrites of CVXPY constraints."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Inequality

from cvxdro import cvxpy_internals
from cvxdro.errors import ModelError, shorten


def as_convex_rows(constraints: Any, name: str) -> list[cp.Constraint]:
    """Return a user's constraints on a set as a list, or refuse them."""
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for row in listed:
        if not isinstance(row, cp.Constraint):
            raise ModelError(
                f"{name} must be a list of CVXPY constraints, and has {shorten(repr(row), 60)}."
            )
        if not row.is_dcp():
            raise cp.DCPError(f"{shorten(row, 160)} in {name} is not a convex constraint.")
    return listed


def values_of(parameters: Iterable[cp.Parameter]) -> list[bytes]:
    """Return the present values in a form that shows whether they have changed."""
    found = []
    for parameter in parameters:
        if (value := parameter.value) is None:
            raise cp.error.ParameterError(f"The parameter {parameter.name()} has no value.")
        found.append(np.asarray(value.toarray() if sp.issparse(value) else value, float).tobytes())
    return found


def has_a_convex_domain(problem: cp.Problem) -> bool:
    """Return whether all its variables are real, and none is kept to integers or a finite set."""
    if problem.is_mixed_integer() or any(each.is_complex() for each in problem.variables()):
        return False
    return not any(isinstance(row, cp.FiniteSet) for row in problem.constraints)


def without_open_ends(row: cp.Constraint) -> list[cp.Constraint]:
    """Return the constraint without the entries whose limit is infinite, and so no limit."""
    if not isinstance(row, Inequality):
        return [row]
    is_open = np.zeros(row.shape, dtype=bool)
    for side, sign in zip(row.args, (-1, 1)):
        number = side.args[0] if side.args and side.args[0].size == 1 < side.size else side
        if isinstance(number, cp.Constant) and isinstance(number.value, np.ndarray | float):
            is_open |= number.value == sign * np.inf
    if not is_open.any():
        return [row]
    if is_open.all():
        return []
    low, high = (
        np.broadcast_to(side.value, row.shape)[~is_open]
        if isinstance(side, cp.Constant)
        else (side + np.zeros(row.shape))[~is_open]
        for side in row.args
    )
    return [low <= high]


def without_bounds(
    variables: Iterable[cp.Variable],
) -> tuple[dict[cp.Expression, cp.Expression], list[cp.Constraint]]:
    """Return a plain variable for each that has bounds, and the rows that say what it lost.

    A parameter in the bounds is then read like any other.
    """
    bounded = [each for each in variables if each.attributes["bounds"] is not None]
    plain: dict[Any, Any] = {each: cp.Variable(each.shape, name=each.name()) for each in bounded}
    return plain, [row for each in bounded for row in each.domain]


def plain_rows(
    rows: Sequence[cp.Constraint], swaps: Mapping[cp.Expression, cp.Expression]
) -> list[cp.Constraint]:
    """Return constraints without their open ends, and with some leaves swapped for others."""
    return [rewritten(part, swaps) for row in rows for part in without_open_ends(row)]


def rewritten(row: cp.Constraint, swaps: Mapping[cp.Expression, cp.Expression]) -> cp.Constraint:
    """Return the constraint with some leaves swapped for others."""

    def rewrite(node: Any) -> Any:
        return node.copy([*map(rewrite, node.args)]) if node.args else swaps.get(node, node)

    return cvxpy_internals.renewed(row, [*map(rewrite, row.args)]) if swaps else row


def without_zero_references(rows: Sequence[cp.Constraint]) -> list[cp.Constraint]:
    """Return the constraints with each x log(x / 0) written as x == 0, and then those equations.

    As a cone that leaves no room, and a solver's noise in the zero would let x be far from it.
    """
    equations = []

    def rewrite(node: Any) -> Any:
        args = [*map(rewrite, node.args)]
        if type(node) in (cp.rel_entr, cp.kl_div) and isinstance(args[1], cp.Constant):
            is_zero = np.broadcast_to(args[1].value == 0, node.shape)
            if is_zero.any():  # both atoms are 0 at (1, 1), as they are at (0, 0)
                equations.append(cp.multiply(is_zero, args[0]) == 0)
                return type(node)(args[0] + is_zero, args[1].value + is_zero)
        if all(new is old for new, old in zip(args, node.args)):
            return node
        is_a_row = isinstance(node, cp.Constraint)
        return cvxpy_internals.renewed(node, args) if is_a_row else node.copy(args)

    return [*map(rewrite, rows)] + equations
