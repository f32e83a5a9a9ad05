"""Refuse a finite program that would not fit in memory, before it is built.

Each part is compiled at one point and at two, and the growth is extended to all of its points.
"""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.costs.lifting import Lifter
from cvxdro.errors import ModelError
from cvxdro.expressions import splitting, trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.parts.without_points import PartWithoutPoints
from cvxdro.numerics.solving import memory

ROWS_PER_CASE = 2  # at each point: the most that a set's own dual adds, for one case


def require_room(model: Model, n_cases: Mapping[Part, int]) -> None:
    """Raise a `ModelError` if the program with this many cases for each part would not fit."""
    free = memory.free_bytes()
    duals = sum(len(part.points) * ROWS_PER_CASE * max(n, 1) for part, n in n_cases.items())
    of_sets = memory.bytes_for(duals, duals)
    if of_sets + sum(map(_if_dense, model.parts)) < free:
        return  # measuring would take longer than solving a small model
    needed = of_sets + sum(map(_measured, model.parts))
    if needed > free:
        remedy = "No other method takes this model: use fewer points or samples."
        if not model.obstacle_to_subgradients():
            remedy = 'Use method="bundle", which builds no such program, or fewer points.'
        points = sum(len(part.points) for part in model.parts)
        raise ModelError(
            f"The finite program on {points:,} points would take {memory.shortage(needed)}. "
            + remedy
        )


def _if_dense(part: Part) -> float:
    """Return the bytes that the part would take if each of its rows had every entry it can."""
    roots = [part.cost, *part.constraints]
    nodes = [node for node in trees.walk(roots) if isinstance(node, cp.Expression)]
    varying = sum(node.size for node in nodes if trees.find((RandomVariable, Recourse), node))
    rows = 3 * len(part.points) * varying  # a cone has at most three rows for each entry
    if isinstance(part, PartWithoutPoints):
        rows *= 1 + _count_pieces(part)
    return memory.bytes_for(rows * (varying + _variable_entries(roots)), rows)


def _count_pieces(part: PartWithoutPoints) -> int:
    valued = all(parameter.value is not None for parameter in part.parameters)
    return len(part.structure().block) if valued else 1


def _variable_entries(roots: list[Any]) -> int:
    """Return how many entries of variables the expressions can hold."""
    total, stack, seen = 0, list(roots), set()
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            picks = trees.kind(node) in ("index", "special_index") and not node.args[0].args
            if picks or isinstance(node, cp.Variable):
                total += node.size
            else:
                stack += trees.children(node)
    return total


def _measured(part: Part) -> float:
    """Return the bytes that the part takes at all of its points."""
    if any(parameter.value is None for parameter in part.parameters):
        return 0.0
    one, two = (_compiled_bytes(_at_few_points(part, count)) for count in (1, 2))
    return one + max(two - one, 0.0) * (len(part.points) - 1)


def _typical(points: Array, count: int) -> Array:
    """Return the places of a few points with the usual number of zeros."""
    nonzeros = np.count_nonzero(points.reshape(len(points), -1), axis=1)
    return np.argsort(np.abs(nonzeros - nonzeros.mean()), kind="stable")[:count]


def _at_few_points(part: Part, count: int) -> list[cp.Constraint]:
    """Return the rows of the part's program on a few of its points."""
    chosen = _typical(part.points, count)
    lifter, top = Lifter(part.points[chosen], part.variables), cp.Variable()
    if isinstance(part, PartWithoutPoints) and part.structure().nonlinear_factor is None:
        smaller = part.ambiguity.at_present_values().on_anchors(chosen)
        dual = smaller.dual(part.structure().pieces(smaller.anchors, lifter.at_points), part.level)
        return [dual.value <= top, *dual.constraints]
    rows: list[cp.Constraint] = []
    costs = lifter.expressions(
        splitting.outer_pieces(splitting.deterministic_and_uncertain(part.cost)[1]), rows
    )
    rows += [cost <= top for cost in costs]
    rows += [lifted for row in part.constraints for lifted in lifter.constraint(row)]
    return rows + lifter.recourse_bounds()


def _compiled_bytes(rows: list[cp.Constraint]) -> float:
    problem = cp.Problem(cp.Minimize(0), rows)
    matrix = cvxpy_internals.for_clarabel(problem, ignore_dpp=True).data["A"]
    return memory.bytes_for(matrix.nnz, matrix.shape[0])
