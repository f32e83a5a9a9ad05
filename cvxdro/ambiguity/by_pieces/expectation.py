"""A set that the user describes: constraints that always hold, and some that hold on average."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from cvxdro import cvxpy_internals
from cvxdro.ambiguity.base import Majorant, Step
from cvxdro.ambiguity.by_pieces.on_a_grid import SolvedOnAGrid, line_through
from cvxdro.ambiguity.piecewise import Dual, OneAnchorAmbiguity
from cvxdro.errors import EmptyAmbiguityError, ModelError, shorten
from cvxdro.inputs import Array, Support
from cvxdro.inputs.observations import Observations
from cvxdro.numerics.conic_region import ConicRegion, nearest_point
from cvxdro.numerics.constraints import (
    as_convex_rows,
    has_a_convex_domain,
    plain_rows,
    without_bounds,
)
from cvxdro.numerics.regions import Box, Region
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import FLOAT_NOISE, SOLVER_NOISE

DIGITS = 6  # of a support's ends that a solver can be trusted with
NEAREST = 1e-5  # of the support: how close a grid comes to the mean
GROWTH = 0.02  # of a cell's distance from the mean: its greatest width


class ExpectationAmbiguity(OneAnchorAmbiguity):
    """The distributions of `z` that meet `support` always, and `means` on average.

    The cost must be convex and piecewise affine in the outcome, or the outcome must be one bounded
    column. Only "saa" takes it. Write the cost in a `RandomVariable` of this set, never in `z`.
    With no `means` this is classical robust optimization.

    Parameters
    ----------
    z : cvxpy.Variable
        It stands for the outcome, and has its shape.
    support : DCP constraints
        What every outcome must meet.
    means : DCP constraints
        `z == mu` fixes the mean, and `cp.abs(z - mu) <= spread` bounds the mean deviation.
        Both lists may hold parameters, and other variables that vary along with `z`.

    See Also
    --------
    MomentAmbiguity : A mean and a covariance.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> z = cp.Variable()
    >>> known = dro.ExpectationAmbiguity(z, support=[z >= 0, z <= 4], means=[z == 1])
    >>> print(round(dro.max_expectation(cp.pos(dro.RandomVariable(known) - 2)).value, 4))
    0.5
    """

    def __init__(
        self,
        z: cp.Variable,
        *,
        support: Iterable[cp.Constraint] = (),
        means: Iterable[cp.Constraint] = (),
    ) -> None:
        if type(z) is not cp.Variable:
            raise ModelError(f"z must be a cvxpy.Variable, got {shorten(repr(z), 60)}.")
        support, means = as_convex_rows(support, "support"), as_convex_rows(means, "means")
        everything = cp.Problem(cp.Minimize(cp.sum(z)), support + means)
        self.z, self.stand_ins, self.parameters = z, everything.variables(), everything.parameters()
        if not has_a_convex_domain(everything):
            raise ModelError(
                "ExpectationAmbiguity needs a convex set of real outcomes, with no integer, "
                "complex or finite variables. For a few outcomes use DiscreteAmbiguity."
            )
        plain, bounds = without_bounds(self.stand_ins)
        self._outcome: Any = plain.get(z, z)
        self._always, self._means = plain_rows(support + bounds, plain), plain_rows(means, plain)
        self.data = Observations(matrix=z.shape if z.ndim > 1 else None)
        self._anchor = None if self.parameters else self._member()
        if self.parameters and all(parameter.value is not None for parameter in self.parameters):
            self.check()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.z.size,) if self.data.matrix else self.z.shape

    @property
    def signs(self) -> tuple[bool, bool]:
        return self.z.is_nonneg(), self.z.is_nonpos()

    @property
    def covers_its_support(self) -> bool:
        return bool(self._always or self.z.domain)

    @property
    def has_affine_means(self) -> bool:
        return all(side.is_affine() for row in self._means for side in row.args)

    @property
    def support(self) -> Support:  # type: ignore[override]
        """The smallest box around the outcomes."""
        with cvxpy_internals.restoring(self.stand_ins):
            entries = cp.reshape(self._outcome, (self.z.size,), order="C")
            rows = [cvxpy_internals.renewed(row, row.args) for row in self._always]
            ends = [[s * conic.least(s * entry, rows) for entry in entries] for s in (1, -1)]
        low, high = (np.array(end) if self.shape else end[0] for end in ends)
        return low, high

    @cached_property
    def rounded_support(self) -> Support:
        """The box without a solver's noise, which must not take an end outside a cost's domain.

        It is kept, so it is only for a support with no parameters.
        """
        ends = np.array(self.support, dtype=float).reshape(2, -1)
        for column in ends.T:
            finite = column[np.isfinite(column)]
            size = np.ptp(finite) if len(finite) == 2 else 0.0
            size = size if size > SOLVER_NOISE * np.abs(finite).sum() else max([1.0, *abs(finite)])
            column[:] = column.round(DIGITS - int(np.log10(size))) + 0.0
        return tuple(ends.reshape(2, *self.shape))

    def check(self) -> None:
        if self.parameters:
            self._member()

    def has_the_means_of(self, rows: Array) -> bool:
        """Return whether an equality among `means` fixes the mean at that of these rows."""
        mean, size = rows.mean(axis=0), np.abs(rows).mean(axis=0)
        for row in (row for row in self._means if isinstance(row, Equality)):
            for side, other in (row.args, row.args[::-1]):
                if side is self._outcome and other.is_constant() and other.value is not None:
                    return bool(np.all(np.abs(np.ravel(other.value) - mean) <= FLOAT_NOISE * size))
        return False

    def rows_in(self, outcome: cp.Expression) -> tuple[list[cp.Constraint], list[cp.Constraint]]:
        """Return the support's constraints and those on the means, written in another outcome."""
        if outcome.shape != self.z.shape:
            outcome = cp.reshape(outcome, self.z.shape, order="C")
        swaps = {self._outcome: outcome}
        return plain_rows(self._always + self._outcome.domain, swaps), plain_rows(
            self._means, swaps
        )

    def in_words(self) -> str:
        always, means = (
            " and ".join(shorten(row, 80) for row in rows)
            for rows in (self._always + self._outcome.domain, self._means)
        )
        said = [f"{means} on average"] * bool(means) + [f"{always} always"] * bool(always)
        return f"the outcome {self.z.name()} has {', and '.join(said) or 'any value'}"

    def with_features(
        self, features: Callable[[cp.Expression], list[cp.Expression]]
    ) -> "ExpectationAmbiguity":
        """Return the same set on a longer outcome. See `on_features`."""
        return on_features(self._outcome, self._always, self._means, features)

    def _member(self) -> Array:
        """Return an outcome that meets all constraints, or refuse an empty set.

        Some distribution fits only if the one that sits on its mean does.
        """
        point = nearest_point(self._outcome, self._always + self._means)
        if point is None and nearest_point(self._outcome, self._always) is None:
            raise EmptyAmbiguityError(
                f"No outcome meets support={shorten([*map(str, self._always)])}. Loosen it."
            )
        if point is None:
            raise EmptyAmbiguityError(
                f"No distribution on the support meets means={shorten([*map(str, self._means)])}. "
                "Loosen them, or widen the support."
            )
        return point.reshape(self.shape)

    @property
    def anchors(self) -> Array:  # type: ignore[override]
        return (self._member() if self._anchor is None else self._anchor)[None]

    @property
    def region(self) -> Region:
        if not self.covers_its_support:
            return Box(np.full(self.shape, -np.inf), np.full(self.shape, np.inf))
        return ConicRegion([self._outcome], self._always, lambda: self.anchors[0])

    def _lifted(self) -> tuple[ConicRegion, ConicRegion]:
        """Return the outcome with a bound u on each averaged quantity, and where E u may lie."""
        bounds, always, allowed = [], list(self._always), []
        for row in self._means:
            plain = isinstance(row, Equality | Inequality | NonNeg | NonPos | Zero)
            sides = [-row.expr if isinstance(row, NonNeg) else row.expr] if plain else row.args
            lifted = [cp.Variable(side.shape) for side in sides]
            if isinstance(row, Inequality | NonNeg | NonPos):
                always.append(sides[0] <= lifted[0])
            else:
                always += [side == bound for side, bound in zip(sides, lifted)]
            allowed.append(lifted[0] == 0 if plain else cvxpy_internals.renewed(row, lifted))
            bounds += lifted
        zeros = np.zeros(sum(bound.size for bound in bounds))
        joint = ConicRegion(
            [self._outcome, *bounds], always, lambda: np.r_[self.anchors.ravel(), zeros]
        )
        return joint, ConicRegion(bounds, allowed, lambda: zeros)

    def mean_dual(self, values: Any, slopes: Any) -> Dual:
        """Return the dual, with θ the multiplier of the means E g(ξ).

            min t   subject to  b_k + sup { a_kᵀξ − θᵀu : ξ in S, g(ξ) ≤ u } ≤ t  for each k

        `ConicRegion.gains_of` gives each supremum in its dual form. The means that are allowed add
        their own supremum of θᵀu, which is 0 for E g(ξ) ≤ 0.
        """
        a, b, t = slopes, values, cp.Variable(name="t")
        if not self._means:
            supremum, rows = self.region.gains_of(a)
            return Dual(t, [*rows, b + supremum <= t])
        outcomes, allowed_means = self._lifted()
        theta = cp.Variable((allowed_means.anchor.size, 1), name="θ")
        supremum, rows = outcomes.gains_of(cp.vstack([a, -theta @ np.ones((1, b.size))]))
        of_means, more = allowed_means.gains_of(theta)
        return Dual(t + of_means[0], [*rows, *more, b + supremum <= t])

    def on_a_grid(self, more: Array) -> SolvedOnAGrid | None:
        linear = all(isinstance(row, Equality | Inequality) for row in self._means)
        alone = all(v is self._outcome for row in self._means for v in row.variables())
        if self.parameters or not (linear and alone and np.isfinite(self.rounded_support).all()):
            return None
        ends, anchor = self.rounded_support, self.anchors.item()
        # On a very wide support, the distance to the nearer end shows the outcome's own size.
        width, room = np.ptp(ends), np.abs(np.subtract(ends, anchor)).min()
        nearest = min(NEAREST * width, GROWTH * room or np.inf)
        near = np.exp(np.arange(np.log(nearest), np.log(width), GROWTH))
        points = line_through(np.array([anchor]), ends, np.r_[more, anchor - near, anchor + near])
        with cvxpy_internals.restoring([self._outcome]):
            tables = [
                np.array([_at(r.expr, self._outcome, p) for p in points]) for r in self._means
            ]
        return SolvedOnAGrid(self, points, partial(self._above_points, tables))

    def _above_points(self, tables: list[Array], points: Array) -> Majorant:
        t = cp.Variable(name="t")
        upper_bound = t * np.ones(len(points))
        for row, table in zip(self._means, tables):
            theta = cp.Variable(row.size, name="θ", nonneg=isinstance(row, Inequality))
            upper_bound = upper_bound + table @ theta
        return Majorant(upper_bound, t, [])

    def derivation(self) -> list[Step]:
        return [
            Step(
                f"The worst case with {len(self._always)} constraint(s) on the support S, and "
                f"{len(self._means)} on the means of functions g",
                "sup { E f  :  ξ in S,  E g(ξ) ≤ 0 },   f = max_k a_kᵀξ + b_k",
                r"\sup \{ \mathrm{E}\,f : \xi \in S,\ \mathrm{E}\,g(\xi) \le 0 \},"
                r" \quad f = \max_k\ a_k^\top \xi + b_k",
            ),
            Step(
                "Price the means at θ; then each piece must stay below t on the whole support",
                "min t  subject to  b_k + sup { a_kᵀξ − θᵀu  :  ξ in S,  g(ξ) ≤ u } ≤ t",
                r"\min\ t \quad \text{s.t.} \quad b_k + \sup \{ a_k^\top \xi - \theta^\top u :"
                r" \xi \in S,\ g(\xi) \le u \} \le t",
            ),
            Step(
                "CVXPY writes that set as d − A ξ − B u in a cone K, and each supremum has a dual",
                "min t  subject to  b_k + dᵀy_k ≤ t,  Aᵀy_k = a_k,  Bᵀy_k = −θ,  y_k in K*",
                r"\min\ t \quad \text{s.t.} \quad b_k + d^\top y_k \le t,\ A^\top y_k = a_k,"
                r"\ B^\top y_k = -\theta,\ y_k \in K^*",
            ),
        ]

    def __repr__(self) -> str:
        counts = f"{len(self._always)} support and {len(self._means)} mean constraint(s)"
        return f"ExpectationAmbiguity({self.z.name()}, {counts})"


def on_features(
    z: cp.Variable,
    support: list[cp.Constraint],
    means: list[cp.Constraint],
    features: Callable[[cp.Expression], list[cp.Expression]],
) -> ExpectationAmbiguity:
    """Return a set whose outcome is z, and then a bound above each convex function of z."""
    parts = [cp.reshape(each, (each.size,), order="C") for each in (z, *features(z))]
    nonpos = np.concatenate([np.full(part.size, part.is_nonpos()) for part in parts[1:]])
    longer = cp.Variable(sum(part.size for part in parts))
    links = [longer[: z.size] == parts[0], longer[z.size :] >= cp.hstack(parts[1:])]
    if nonpos.any():  # the cost may fall in a function only because of its sign
        links.append(longer[z.size + np.flatnonzero(nonpos)] <= 0)
    return ExpectationAmbiguity(longer, support=[*support, *links], means=means)


def _at(expression: cp.Expression, z: cp.Variable, point: float) -> Array:
    cvxpy_internals.assign(z, np.array(point))
    return np.ravel(expression.value)
