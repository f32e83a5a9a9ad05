"""Every distribution on another set's support. The worst mean is then the highest cost."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Ambiguity, Majorant, PointAmbiguity, Step
from cvxdro.ambiguity.coverage import Coverage
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.ambiguity.piecewise import CostAt, Dual, PiecewiseAmbiguity, sensitivities
from cvxdro.inputs import Array, Support
from cvxdro.inputs.observations import Observations
from cvxdro.numerics.pieces import Pieces, picking
from cvxdro.numerics.regions import Region

HIGHEST = Step("The highest cost at any outcome", "sup over ξ of  f(x, ξ)", r"\sup_\xi f(x, \xi)")


class OnSupport(Ambiguity):
    """No sample is used, so the bound holds with certainty if the support is true."""

    def __init__(self, source: Ambiguity) -> None:
        self._source, self.parameters, known = source, source.parameters, source.data
        self.data = Observations(
            columns=known.columns, matrix=known.matrix, stated_support=known.stated_support
        )
        self.coverage = Coverage()
        if source.covers_its_support:
            # Points that are all of the outcomes rest on the step that they were cut by.
            assumed = source.coverage.assumptions if source.only_at_points else ""
            self.coverage = Coverage("finite-sample", 0.0, assumed)

    @property
    def support(self) -> Support:  # type: ignore[override]
        return self._source.support

    @property
    def shape(self) -> tuple[int, ...]:
        return self._source.shape

    def check(self) -> None:
        self._source.check()


class AnyPoint(OnSupport, PointAmbiguity):
    """`points` are all of the outcomes, or all at which the cost can be highest."""

    only_at_points = True

    def __init__(self, source: Ambiguity, points: Array) -> None:
        self.points = points
        super().__init__(source)

    def worst_case(self, costs: Array) -> Array:
        return 1.0 * (np.arange(len(costs)) == costs.argmax())

    def majorant(self, cases: Collection[int]) -> Majorant:
        top = cp.Variable(name="t")
        return Majorant(top * np.ones(len(self.points)), top, [])

    def derivation(self) -> list[Step]:
        finite = Step(
            f"It is reached at one of {len(self.points):,} outcomes",
            "min t  subject to  f(x, ξ_s) ≤ t  for each s",
            r"\min\ t \quad \text{s.t.} \quad f(x, \xi_s) \le t \quad \forall s",
        )
        return [HIGHEST, finite]

    def __repr__(self) -> str:
        return f"any of {len(self.points):,} outcomes"


class AnyOutcome(OnSupport, PiecewiseAmbiguity):
    instead = (
        "On a box of a few columns, whose ends are numbers and not parameters, any cost that is "
        "convex in the outcome will do."
    )

    def __init__(self, source: Ambiguity) -> None:
        self.separable = source.region.separable
        super().__init__(source)

    @property
    def region(self) -> Region:
        return self._source.region

    @property
    def anchors(self) -> Array:  # type: ignore[override]
        return self.region.anchor[None]

    def dual(self, pieces: Pieces, level: float | None) -> Dual:
        top, (gains, rows) = cp.Variable(1, name="t"), self.region.gains(pieces)
        return Dual(top[0], rows + pieces.under(pieces.values + gains, top))

    def worst_value(self, pieces: Pieces, level: float | None) -> float:
        return pieces.costs(pieces.values + self.region.rises(pieces)).item()

    def worst_distribution(self, pieces: Pieces, level: float | None, cost: CostAt) -> Distribution:
        raised = pieces.values + self.region.rises(pieces)
        order, width = np.lexsort([raised, pieces.block]), self.moving.size
        best = order[np.r_[np.diff(pieces.block[order]) > 0, True]]
        slopes = picking(pieces.column, width).T @ (pieces.slopes * np.isin(pieces.piece, best))
        first = np.zeros(width, dtype=int)
        one = Pieces(np.zeros(1), slopes, first, np.arange(width), first[:1], first[:1], first[:1])

        def gain(values: Any) -> Dual:
            return self.dual(replace(one, slopes=values), None)

        point = self.anchors.ravel() + sensitivities(gain, [slopes])[0]
        return Distribution(point.reshape(1, *self.shape), np.ones(1))

    def derivation(self) -> list[Step]:
        finite = Step(
            "For each affine piece that is the support function σ of the support, in its dual form",
            "min t  subject to  b_k + σ(a_k) ≤ t,   σ(a) = sup over ξ of aᵀξ",
            r"\min\ t \quad \text{s.t.} \quad b_k + \sigma(a_k) \le t,"
            r"\quad \sigma(a) = \sup_\xi a^\top \xi",
        )
        return [HIGHEST, finite]

    def __repr__(self) -> str:
        return f"the support of {self._source!r}"


class AnyNearOutcome(OnSupport, PiecewiseAmbiguity):
    """The outcomes that a ball of order ∞ reaches. Their highest cost is its CVaR on one sample."""

    def __init__(self, ball: Any) -> None:
        super().__init__(ball)
        self.coverage, self._ball, self.anchors = Coverage(), ball, ball.anchors
        self.separable, self.smooth, self.takes = ball.separable, ball.smooth, ball.takes
        self._level = 1 - ball.weights[ball.weights > 0].min() or None

    @property
    def moving(self) -> Array:
        return self._ball.moving

    def on_anchors(self, chosen: Array) -> "AnyNearOutcome":
        return AnyNearOutcome(self._ball.on_anchors(chosen))

    def dual(self, pieces: Pieces, level: float | None) -> Dual:
        return self._ball.dual(pieces, self._level)

    def worst_value(self, pieces: Pieces, level: float | None) -> float:
        return self._ball.worst_value(pieces, self._level)

    def worst_distribution(self, pieces: Pieces, level: float | None, cost: CostAt) -> Distribution:
        points = self._ball.worst_distribution(pieces, None, cost).points
        return Distribution(points[[cost(points).argmax()]], np.ones(1))

    def derivation(self) -> list[Step]:
        near = Step(
            "No outcome is further than r from a sample",
            "min t  subject to  b_k + sup { a_kᵀξ : ‖ξ − ξ_i‖ ≤ r } ≤ t  for each i and k",
            r"\min\ t \quad \text{s.t.} \quad b_k +"
            r" \sup_{\|\xi - \xi_i\| \le r} a_k^\top \xi \le t",
        )
        return [HIGHEST, near]

    def __repr__(self) -> str:
        return f"the outcomes that {self._ball!r} reaches"
