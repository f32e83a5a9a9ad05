"""A Wasserstein ball around the empirical distribution."""

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.ambiguity.base import Step
from cvxdro.ambiguity.by_pieces import (
    transport,
    wasserstein_dual,
    wasserstein_events,
    wasserstein_steps,
)
from cvxdro.ambiguity.by_pieces.ball_on_a_line import BallOnALine
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.ambiguity.piecewise import (
    CostAt,
    Dual,
    PiecewiseAmbiguity,
    QuadraticDual,
    about_zero,
    sensitivities,
    with_pins,
)
from cvxdro.errors import DataError, ModelError
from cvxdro.inputs import Array, Support, columns
from cvxdro.inputs.observations import observed
from cvxdro.inputs.radius import as_price, as_radius, parameters_of, present
from cvxdro.inputs.recipe import remembers_its_options
from cvxdro.numerics.pieces import Pieces
from cvxdro.numerics.regions import Polyhedron
from cvxdro.tolerances import SOLVER_NOISE

TAKEN = {
    1: "piecewise affine and convex in the random variable, or with no support a logistic or Huber "
    "loss of an affine score (a squared loss needs order=2)",
    2: "piecewise affine and convex in the random variable, or with no support one squared loss of "
    "an affine score (a logistic or Huber loss needs order=1)",
    np.inf: "piecewise affine and convex in the random variable, or with no support one logistic, "
    "Huber, squared or exponential loss of an affine score",
}


class WassersteinAmbiguity(PiecewiseAmbiguity):
    """The distributions that the samples reach by moving a limited distance on average.

    The mean of the moves' lengths, each to the power `order`, is at most `radius` to that power.
    The cost must be convex and piecewise affine in the outcome, or a loss of an affine score. With
    order 2 its pieces may be quadratic, and on one bounded column it may be anything. Only "saa"
    takes it. The radius is yours, so there is no stated confidence: use `certify` with held-out
    rows.

    Parameters
    ----------
    samples : array of shape (N,) or (N, m)
        Independent observations, one in each row.
    radius : float or cvxpy.Parameter
        How far the samples may move, in the units of the outcome.
    price : float, cvxpy.Parameter or cvxpy.Variable
        In place of a radius. A term is then the highest mean cost less this price times the
        mean move. To satisfice, minimise a variable price with that term below a target.
    norm : 1, 2 or np.inf
        The length of a move. If it equals `order`, a sum of maxima in different columns is taken
        column by column.
    support : (low, high), optional
        A box, whose ends may be None or infinite.
    order : 1, 2 or "inf"
        With "inf", no sample moves further than the radius.
    fixed : column positions or names
        Columns that cannot move, such as a label.
    weights : array of shape (N,), optional
        How much each sample counts. They are scaled to sum to 1, and are equal by default.

    See Also
    --------
    DivergenceAmbiguity : Changes the weights and not the outcomes.
    tune : Chooses a radius.

    References
    ----------
    P. Mohajerin Esfahani and D. Kuhn, "Data-driven distributionally robust optimization using
    the Wasserstein metric", Mathematical Programming, 2018.

    Examples
    --------
    >>> import cvxdro as dro
    >>> dro.WassersteinAmbiguity([1.0, 2.0, 4.0], radius=0.5)
    WassersteinAmbiguity(3 samples, radius=0.5, norm=1)
    """

    samples: Array

    @remembers_its_options
    def __init__(
        self,
        samples: ArrayLike,
        *,
        radius: Any = None,
        price: Any = None,
        norm: Any = 1,
        support: Support | None = None,
        order: Any = 1,
        fixed: Iterable[Hashable] = (),
        weights: ArrayLike | None = None,
    ) -> None:
        self.samples, data = observed(samples, weights=weights, at_least=1)
        self.norm, self.order = _exponent(norm, "norm"), _exponent(order, "order")
        if (radius is None) == (price is None) or (price is not None and self.order == np.inf):
            raise DataError(
                'Pass radius=, or else price= with order 1 or 2; order="inf" has no price.'
            )
        self.radius = None if radius is None else as_radius(radius)
        self.price = None if price is None else as_price(price)
        self.parameters = parameters_of(self.radius) + parameters_of(self.price)
        self.variables = [] if self.price is None else self.price.variables()
        box = (None, None) if support is None else support
        self.support = data.box(box, allow_infinite=True)
        self.data = data.but(stated_support=None if support is None else self.support)
        self.weights = inputs.as_weights(data.weights, len(self.samples))
        self.anchors, masses = self.samples[self.weights > 0], self.weights[self.weights > 0]
        self._moving = ~columns.marked(
            np.asarray(fixed).ravel() if data.matrix else fixed,
            data.columns,
            self.samples[0].size,
            "fixed",
        )
        table = self.anchors.reshape(len(masses), -1)
        rooms = self.support[1] - table, table - self.support[0]
        self._walled = bool(np.isfinite(rooms)[:, 0, self._moving].any())
        self._ball = transport.Ball(table, masses, rooms, self.norm, self.order, self._walled)
        self.separable = self.norm == self.order or (self.order == 1 and not self._walled)
        self.smooth = None if self._walled else "asymptotes" if self.order == 1 else "score"
        self.takes = TAKEN[self.order]
        if self.price is not None and self.order == 2:
            self.smooth, self.takes = None, PiecewiseAmbiguity.takes
        if not self.separable:
            self.instead = f"With norm equal to order, sums separate by column. {self.instead}"

    @property
    def moving(self) -> Array:
        return self._moving

    def check(self) -> None:
        if self.price is None:
            present(self.radius)
        elif not self.variables:
            present(self.price, "price")

    @property
    def stays_near_its_samples(self) -> bool:  # type: ignore[override]
        return self.order == np.inf

    def everywhere(self, pieces: Pieces, c: Any = None) -> tuple[Any, list[cp.Constraint]]:
        """Return the most that each piece reaches from each sample, and the constraints on it."""
        ball = self._ball if self.order == np.inf else replace(self._ball, order=1)
        return wasserstein_dual.heights(ball, self.radius, pieces, cp.Constant(0.0), c)

    def at_present_price(self, pieces: Pieces) -> "WassersteinAmbiguity":
        """Return the set with a number for its price, raised by a solver's noise.

        The best price is often the steepest slope, just below which the worst case is infinite.
        """
        if self.price is None:
            return self
        plain, price = copy.copy(self), max(float(self.price.value), 0.0)
        if self.order == 1:
            # Only a slope towards an open end can make it infinite.
            open_sides: Any = np.isinf(self._ball.rooms).any(axis=0)
            is_open = np.r_[open_sides[0], True]  # the last is a move's length
            slopes = pieces.slopes.reshape(len(pieces.column), pieces.n_groups)
            steepest = np.abs(slopes[is_open[pieces.column]]).max(initial=0.0)
            flattest = np.ptp(pieces.values) / (np.abs(self.anchors).max() or 1.0)
            noise = 10 * min(steepest, price) + flattest * bool(self.variables)
            price += SOLVER_NOISE * noise * bool(steepest)
        plain.price = cp.Constant(price)
        return plain

    def on_anchors(self, chosen: Array) -> "WassersteinAmbiguity":
        options: dict[str, Any] = {"norm": self.norm, "order": self.order, "fixed": ~self._moving}
        return WassersteinAmbiguity(
            self.anchors[chosen],
            radius=self.radius,
            price=self.price,
            support=self.support,
            **options,
        )

    def dual(self, pieces: Pieces, level: float | None, c: Any = None) -> Dual:
        if self.price is not None and level:
            raise ModelError("A price on transport takes a mean, not max_cvar. Pass radius=.")
        if pieces.loss:
            return wasserstein_dual.of_a_score(self._ball, self.radius, pieces, level)
        return wasserstein_dual.of_pieces(self._ball, self.radius, pieces, level, self.price, c)

    def worst_value(self, pieces: Pieces, level: float | None) -> float:
        if self.price is not None:
            return PiecewiseAmbiguity.worst_value(self.at_present_price(pieces), pieces, level)
        radius = present(self.radius)
        if pieces.loss:
            wasserstein_dual.require_an_exact_form(self._ball, pieces, level)
            return self._ball.pushed_scores(pieces, radius, level)[0]
        if self.order == 1 and self._ball.shares_walls(pieces):
            return self._ball.least_over_multiplier(pieces, radius, level)
        return super().worst_value(pieces, level)

    def worst_distribution(self, pieces: Pieces, level: float | None, cost: CostAt) -> Distribution:
        ball, plain = self._ball, self.at_present_price(pieces)
        stays = self.order == 1 and not self._walled  # at a finite price, no move pays
        radius = present(self.radius) if self.price is None else 0.0 if stays else np.inf
        if pieces.loss:
            moved = ball.moved_to(ball.pushed_scores(pieces, radius, level)[1])
        elif not (radius and pieces.piece.size):
            moved = ball.moved_to(ball.samples)
        elif self.order == 1 and not self._walled:
            moved = ball.along_steepest(
                pieces, radius, level, lambda rows: cost(rows.reshape(-1, *self.shape))
            )
        else:
            anchored = about_zero(pieces)[0].by_anchor()
            found = sensitivities(
                lambda values, slopes: plain.dual(
                    replace(anchored, values=values, slopes=slopes), level
                ),
                [anchored.values, anchored.slopes],
            )
            moved = ball.coupled(anchored, *((1 - (level or 0.0)) * each for each in found))
        return self._distribution(moved)

    def pinned(self, pieces: Pieces) -> tuple[Dual, Callable[[], Distribution]]:
        anchored = pieces.by_anchor()
        dual, read = with_pins(
            lambda values, slopes: self.dual(replace(anchored, values=values, slopes=slopes), None),
            [anchored.values, anchored.slopes],
        )
        return dual, lambda: self._distribution(self._ball.coupled(anchored, *read()))

    def _distribution(self, moved: transport.Moved) -> Distribution:
        points = np.clip(moved.points, *self.support).reshape(-1, *self.shape)
        return Distribution(points, moved.masses, _origins=moved.origins)

    def _radius_for(self, purpose: str) -> float:
        if self.price is not None:
            raise ModelError(f"A price on transport gives no {purpose}. Pass radius=.")
        return present(self.radius) * bool(self._moving.any())

    def most_mass_in(
        self, regions: Sequence[Polyhedron], is_open: bool
    ) -> tuple[float, Distribution]:
        """Return the most probability that the regions can have together, and a worst case."""
        given = self._ball, self._moving, self._radius_for("probability")
        mass, moved = wasserstein_events.most_mass_in(*given, regions, is_open)
        return mass, self._distribution(moved)

    def worst_quantile(self, direction: Array, risk: float) -> tuple[float, bool]:
        given = self._ball, self._moving, self._radius_for("quantile")
        return wasserstein_events.worst_quantile(*given, direction, risk)

    @property
    def takes_quadratics(self) -> bool:
        euclidean = self.norm == 2 or self._moving.sum() == 1
        return self.order == 2 and euclidean and not self._walled and self.price is None

    def quadratic_dual(self, one_mean: bool) -> QuadraticDual:
        return wasserstein_dual.of_quadratics(self._ball, self._moving, self.radius, one_mean)

    def on_a_grid(self, more: Array) -> BallOnALine | None:
        fixed_radius = self.order == 1 or not self.parameters
        if self.price is not None or not (self._moving.all() and fixed_radius):
            return None
        if self.order < np.inf and not np.isfinite(self.support).all():
            return None
        return BallOnALine(self, self._ball, more)

    def as_explained(self, multipliers: dict[str, Any]) -> dict[str, Any]:
        if self.price is not None:
            return {"lambda": float(self.price.value)} | multipliers
        if "rλ" in multipliers:
            radius, product = present(self.radius), multipliers.pop("rλ")
            return {"lambda": product / radius if radius else np.inf} | multipliers
        return multipliers

    def derivation(self) -> list[Step]:
        if self.price is not None:
            return wasserstein_steps.at_a_price(self._ball, self.price.name())
        return wasserstein_steps.derivation(self._ball, present(self.radius))

    def remarks(self, pieces: Pieces) -> list[Step]:
        return wasserstein_steps.remarks(self.order, pieces)

    def __repr__(self) -> str:
        name, size = ("radius", self.radius) if self.price is None else ("price", self.price)
        shown = size.name() if isinstance(size, cp.Expression) else f"{size:g}"
        order = f", order={self.order:g}" * (self.order != 1)
        fields = f"{len(self.samples)} samples, {name}={shown}, norm={self.norm:g}{order}"
        return f"WassersteinAmbiguity({fields})"


def _exponent(value: Any, name: str) -> float:
    number = np.inf if isinstance(value, str) and value == "inf" else value
    if not np.isscalar(number) or isinstance(number, bool) or number not in (1, 2, np.inf):
        raise DataError(f'{name} must be 1, 2 or "inf", got {value!r}.')
    return number  # type: ignore[return-value]
