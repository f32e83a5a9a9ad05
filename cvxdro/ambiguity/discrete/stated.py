"""The distributions on some points whose probabilities meet a user's own constraints."""

import copy
from collections.abc import Callable, Collection, Iterable
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxdro.ambiguity.base import Majorant, PointAmbiguity, Step
from cvxdro.ambiguity.discrete import dual
from cvxdro.ambiguity.discrete.primal import Primal
from cvxdro.cvxpy_internals import labels_of
from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.inputs import Array
from cvxdro.inputs.observations import Observations, observed
from cvxdro.numerics.constraints import (
    as_convex_rows,
    has_a_convex_domain,
    plain_rows,
    without_bounds,
    without_zero_references,
)


class Probabilities(cp.Variable):
    """The p of the constraints. Operators of pandas give way to it, as they do to an outcome."""


class DiscreteAmbiguity(PointAmbiguity):
    """The distributions on some points whose probabilities meet your own convex constraints.

    The package derives the dual, and `explain` shows it. The set takes any cost and every method.
    It has no guarantee of its own, so use `certify` with held-out rows.

    Parameters
    ----------
    points : array of shape (S,) or (S, m)
        The outcomes that are possible, one in each row.
    constraints : callable
        `constraints(p)` returns a list of convex CVXPY constraints on the S probabilities. They may
        hold parameters, and other variables that only describe the set. That p >= 0 and
        sum(p) == 1 is understood. A pandas operand must have its labels in the points' order.

    See Also
    --------
    ExpectationAmbiguity : Constraints on means, with no fixed points.

    Examples
    --------
    >>> import numpy as np, cvxpy as cp, cvxdro as dro
    >>> faces = np.arange(1, 7)
    >>> die = dro.DiscreteAmbiguity(faces, lambda p: [faces @ p == 3.5, p <= 0.25])
    >>> print(round(dro.max_expectation(cp.pos(dro.RandomVariable(die) - 4)).value, 4))
    0.75
    """

    only_at_points = True

    def __init__(
        self, points: ArrayLike, constraints: Callable[[cp.Variable], Iterable[cp.Constraint]]
    ) -> None:
        if not callable(constraints):
            raise ModelError(
                "constraints must be a function of the probabilities, such as lambda p: [p <= "
                f"0.1]; got {shorten(repr(constraints), 60)}."
            )
        self.points, data = observed(points, at_least=1, name="points")
        # They may be a grid, which nobody has observed.
        self.data = data.but(samples=None, index=data.index)
        self.support = self.points.min(axis=0), self.points.max(axis=0)
        self._p = Probabilities(len(self.points), name="p", nonneg=True)
        written = as_convex_rows(constraints(self._p), "constraints(p)")
        everything = cp.Problem(cp.Minimize(cp.sum(self._p)), written)
        self._constants = everything.constants()
        self.require_labels_in_the_order_of(data)
        if not has_a_convex_domain(everything):
            raise ModelError(
                "DiscreteAmbiguity needs a convex set, so its constraints may have no integer, "
                "complex or finite variables. Relax them to bounds."
            )
        self.stand_ins = [each for each in everything.variables() if each is not self._p]
        plain, bounds = without_bounds(self.stand_ins)
        self._rows = without_zero_references(plain_rows(written + bounds, plain))
        self.parameters = cp.Problem(cp.Minimize(0), self._rows).parameters()
        self._primal = Primal(self._p, self._rows)
        if all(parameter.value is not None for parameter in self.parameters):
            self.check()

    @property
    def possible_rows(self) -> Observations:
        return self.data if self.data.samples is not None else self.data.but(samples=self.points)

    def require_labels_in_the_order_of(self, data: Observations) -> None:
        """Refuse the same labels in two orders, which CVXPY would pair by position.

        The points may themselves be labels, as they are in the index of `value_counts`.
        """
        known = [() if data.index is None else data.index, data.columns or ()]
        known = [self.points.tolist() if self.points.ndim == 1 else (), *known]
        orders = {frozenset(each): tuple(each) for each in known}
        for labels in (axis for each in self._constants for axis in labels_of(each) if axis):
            if (wanted := orders.setdefault(frozenset(labels), labels)) != labels:
                raise DataError(
                    f"An operand of the constraints has the labels {shorten(list(labels), 60)}, "
                    f"where the points or another operand have {shorten(list(wanted), 60)}. Put it "
                    "in that order with .loc, or pass its .to_numpy() to pair them by position."
                )

    def check(self) -> None:
        self._primal.require_a_member()

    def idle_points(self) -> Array:
        self.check()
        return self.points[self._primal.idle]

    def at_present_values(self) -> "DiscreteAmbiguity":
        plain = copy.copy(self)
        plain.parameters = []
        return plain

    def worst_case(self, costs: Array) -> Array:
        return self._primal.worst(costs, 0.0)[0]

    def worst_tail(self, costs: Array, level: float) -> tuple[Array, Array]:
        return self._primal.worst(costs, level)

    def majorant(self, cases: Collection[int]) -> Majorant:
        self.check()
        return dual.majorant(self._p, self._rows, symbolic=bool(self.parameters))

    def multipliers_at(self, costs: Array, level: float | None) -> dict[str, Any]:
        """Return λ, β, and the multiplier of each constraint as y1, y2 and so on."""
        return self._primal.multipliers(costs, level)

    def listing(self, multipliers: dict[str, Any]) -> list[str]:
        return dual.listing(self._p, self._rows, multipliers)

    def derivation(self) -> list[Step]:
        return dual.derivation(len(self.points))

    def __repr__(self) -> str:
        return f"DiscreteAmbiguity({len(self.points)} points, {len(self._rows)} constraint(s))"
