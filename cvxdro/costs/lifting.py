"""Costs and constraints at all points, as CVXPY expressions."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from cvxdro.costs.rules.base import Operand
from cvxdro.costs.tape import Tape
from cvxdro.cvxpy_internals import renewed
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking

RELATIONS: dict[type, Callable[[cp.Expression], cp.Constraint]] = {
    Inequality: lambda expression: expression <= 0,
    NonPos: lambda expression: expression <= 0,
    NonNeg: lambda expression: expression >= 0,
    Equality: lambda expression: expression == 0,
    Zero: lambda expression: expression == 0,
}


class Lifter:
    """Lifts expressions to one set of points, with one copy of each `Recourse` at each point.

    `variables` stay variables and the rest are fixed at their values. `reference` is as in
    `Tape.lift`. If `symbolic`, parameters stay parameters. If `solved`, a recourse on a tree keeps
    the choices that it has.
    """

    def __init__(
        self,
        points: Array,
        variables: Sequence[cp.Variable],
        reference: Callable[[], Array | None] = lambda: None,
        symbolic: bool = False,
        solved: bool = False,
    ) -> None:
        self.symbolic, self._solved = symbolic, solved
        self.points, self._variables, self._reference = points, variables, reference
        self._stacked: dict[Recourse, cp.Expression] = {}
        self._bounds: list[cp.Constraint] = []

    @property
    def variables(self) -> Sequence[cp.Variable]:
        return self._variables

    def reference_point(self) -> Array | None:
        """Return an x at which to measure sizes, or None if there is none."""
        return self._reference() if self._variables or self.symbolic else np.zeros(0)

    def moved_to(self, points: Array) -> "Lifter":
        """Return a lifter for other points, with a recourse of their own."""
        return Lifter(points, self._variables, self._reference, self.symbolic)

    def at_points(self, roots: Sequence[cp.Expression], points: Array) -> list[cp.Expression]:
        return self.moved_to(points).expressions(roots) if roots else []

    def require_lasting(self, by_present_values: bool, node: object) -> None:
        """Refuse a reading that another value of the parameters would make wrong."""
        if self.symbolic and by_present_values:
            raise ModelError(
                f"The form of {shorten(node, 80)} depends on the sign of a parameter. Declare "
                "that parameter nonneg=True or nonpos=True."
            )

    def expressions(
        self, roots: Sequence[cp.Expression], definitions: list[cp.Constraint] | None = None
    ) -> list[cp.Expression]:
        return [operand.stacked() for operand in self._operands(roots, definitions)]

    def _operands(
        self, roots: Sequence[cp.Expression], definitions: list[cp.Constraint] | None = None
    ) -> list[Operand]:
        for recourse in trees.find(Recourse, *roots):
            if recourse not in self._stacked:
                self._stacked[recourse] = self._copies_of(recourse)
                for bound in recourse.bound_constraints:
                    self._bounds += self.constraint(bound)
        leaves = [*self._variables, *(trees.find(cp.Parameter, *roots) if self.symbolic else ())]
        reference = self._at_reference(leaves)
        return Tape(roots, leaves).lift(self.points, self._stacked, reference, definitions)

    def _copies_of(self, recourse: Recourse) -> cp.Expression:
        flags = ("nonneg", "nonpos", "integer", "boolean")
        attributes = {flag: recourse.attributes[flag] for flag in flags}
        if recourse.tree is None:
            return cp.Variable(recourse.size * len(self.points), name=recourse.name(), **attributes)
        if self._solved:
            return cp.Constant(recourse.tree.choices_at(self.points, recourse.values))
        nodes = recourse.tree.nodes(self.points)
        return picking(nodes, nodes.max() + 1) @ cp.Variable(nodes.max() + 1, **attributes)

    def with_variables(self, more: Sequence[cp.Variable]) -> "Lifter":
        """Return a lifter in which these stay variables too."""

        def reference() -> Array | None:
            x = self._reference()
            return x if x is None else np.r_[x, np.zeros(sum(each.size for each in more))]

        return Lifter(self.points, [*self._variables, *more], reference, self.symbolic)

    def _at_reference(self, leaves: Sequence[cp.Expression]) -> Callable[[], Array | None]:
        def reference() -> Array | None:
            x = self._reference()
            return x if x is None else np.r_[x, trees.pack(leaves[len(self._variables) :])]

        return reference

    def constraint(self, constraint: cp.Constraint) -> list[cp.Constraint]:
        if type(constraint) in RELATIONS:
            return [RELATIONS[type(constraint)](self.expressions([constraint.expr])[0])]
        if self._variables and not trees.find((RandomVariable, Recourse), constraint):
            return [constraint]
        warn(
            f"The constraint {shorten(constraint, 80)} is slowly built one point at a time. "
            "Inequalities such as cp.norm(x) <= t are vectorised."
        )
        operands = self._operands(constraint.args)
        return [
            renewed(constraint, [o.at(s, arg.shape) for o, arg in zip(operands, constraint.args)])
            for s in range(len(self.points))
        ]

    def recourse_bounds(self) -> list[cp.Constraint]:
        """Return the `bounds` of every `Recourse` lifted so far."""
        return self._bounds

    def recourse_values(self) -> dict[Recourse, Array | None]:
        """Return each `Recourse`'s choice at each point, after a solve."""
        return {r: self.unstack(stacked.value, r.shape) for r, stacked in self._stacked.items()}

    def unstack(self, vector: Any, shape: tuple[int, ...]) -> Array | None:
        if vector is None:
            return None
        return np.reshape(vector, (-1, len(self.points))).T.reshape(len(self.points), *shape)
