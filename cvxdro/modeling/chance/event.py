"""An event: some inequalities in the outcome that must all hold."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality, NonNeg, NonPos

from cvxdro.costs.numeric import stacked_values
from cvxdro.costs.pieces.affine_pieces import structure_of
from cvxdro.costs.pieces.maxima import NotPiecewise
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import labels, splitting, trees
from cvxdro.expressions.leaves import AtMost, RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.numerics.regions import Polyhedron

MOST_REGIONS = 500


class Event:
    """The inequalities `low <= high`, for each pair in `sides`.

    Attributes
    ----------
    excess : expression
        Every entry of `low - high`, as one vector. The event is that none is positive.
    indicator : expression
        1 where the event holds, and 0 elsewhere.
    """

    def __init__(self, event: Any, function: str) -> None:
        rows = list(event) if isinstance(event, Iterable) else [event]
        for row in rows or [event]:
            if not isinstance(row, Inequality | NonNeg | NonPos):
                remedy = " For one value, bound it from both sides." * isinstance(
                    row, cp.Constraint
                )
                raise ModelError(
                    f"{function} takes an inequality such as demand <= stock, or a list of them; "
                    f"got {shorten(row, 60)}.{remedy}"
                )
        rows = labels.aligned(rows)
        randoms = trees.find(RandomVariable, *rows)
        self.text = " and ".join(map(str, rows))
        if not randoms:
            raise ModelError(
                f"{shorten(self.text, 80)} has no random variable, so it is no event. Make it an "
                "ordinary constraint."
            )
        if len(randoms) > 1:
            raise splitting.coupling_error(self.text, randoms)
        for recourse in trees.find(Recourse, *rows):
            raise ModelError(
                f"{function} cannot hold the recourse {recourse.name()}. Use max_cvar instead."
            )
        self.random, self.sides = randoms[0], [_sides(row) for row in rows]
        self.excess = _joined([low - high for low, high in self.sides])
        holds = _joined([AtMost(low, high) for low, high in self.sides])
        self.indicator = cp.min(holds) if holds.size > 1 else holds[0]

    def polyhedra(self, holds: bool, anchor: Array) -> list[Polyhedron] | None:
        """Return polyhedra whose union is where the event holds, or is where it fails.

        They are for the variables' present values, and are closed. It returns None unless each
        inequality is piecewise affine, and convex or concave, in the outcome.
        """
        unions = []  # for each entry: the polyhedra on one of which it holds, or fails
        for low, high in (_without_a_square(*pair) for pair in self.sides):
            for entry in trees.flat(low - high):
                if (union := _where_at_most_zero(entry if holds else -entry, anchor)) is None:
                    return None
                unions.append(union)
        if not holds:
            return [polyhedron for union in unions for polyhedron in union]
        if np.prod([float(len(union)) for union in unions]) > MOST_REGIONS:
            return None
        return [Polyhedron(*map(np.concatenate, zip(*each))) for each in product(*unions)]


def _sides(row: cp.Constraint) -> tuple[cp.Expression, cp.Expression]:
    zero = cp.Constant(np.zeros(row.shape))
    sides = {NonNeg: (zero, row.args[0]), NonPos: (row.args[0], zero)}.get(type(row), row.args)
    low, high = (trees.broadcast(side, row.shape) for side in sides)
    return low, high


def _joined(parts: list[cp.Expression]) -> cp.Expression:
    return cp.hstack([*map(trees.flat, parts)]) if len(parts) > 1 else trees.flat(parts[0])


def _without_a_square(low: cp.Expression, high: cp.Expression) -> tuple[Any, Any]:
    """Return the sides, with a limit on a square written as one on an absolute value."""
    for side, other, order in ((low, high, 1), (high, low, -1)):
        is_a_square = trees.kind(side) == "power" and side.p.value == 2
        if is_a_square and not trees.find(RandomVariable, other):
            root = np.sign(other.value) * np.sqrt(np.abs(other.value))
            return (cp.abs(side.args[0]), cp.Constant(root))[::order]
    return low, high


def _where_at_most_zero(entry: cp.Expression, anchor: Array) -> list[Polyhedron] | None:
    for sign in (1, -1):
        with suppress(NotPiecewise):
            structure = structure_of(sign * entry, np.ones(anchor.size, bool), separable=False)
            pieces = structure.pieces(anchor[None], stacked_values)
            normals = sign * pieces.table(anchor.size).T
            limits = normals @ anchor.ravel() - sign * pieces.values
            if sign > 0:  # a maximum is at most zero where all its pieces are
                return [Polyhedron(normals, limits)]
            return [Polyhedron(normals[[k]], limits[[k]]) for k in range(len(limits))]
    return None
