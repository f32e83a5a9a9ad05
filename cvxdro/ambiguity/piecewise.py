"""Sets with no fixed points. They take a cost through its affine pieces."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Ambiguity, Step
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.errors import ModelError
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import Pieces
from cvxdro.numerics.regions import Polyhedron
from cvxdro.numerics.solving import conic

NO_MASS = 1e-7
AT_THE_END = 1e-5  # of the way from the anchor to an end of the support

CostAt = Callable[[Array], Array]


class Dual(NamedTuple):
    """The worst case is the least `value` under `constraints`."""

    value: cp.Expression
    constraints: list[cp.Constraint]
    multiplier: cp.Expression | None = None


class QuadraticDual(NamedTuple):
    """The worst case is the least `value`, if some quadratics lie above the cost everywhere.

    Each of the `ceilings` gives one quadratic, as an outcome ξ₀ and a matrix P. Its value at
    ξ₀ + basis @ z is wᵀ P w, with w = (1, z).
    """

    value: cp.Expression
    constraints: list[cp.Constraint]
    basis: Array
    ceilings: list[tuple[Array, cp.Expression]]


class PiecewiseAmbiguity(Ambiguity):
    """A set whose dual is exact for a cost that is convex and piecewise affine in the outcome.

    Attributes
    ----------
    anchors : array
        The outcomes at which it wants the pieces' values.
    separable : bool
        Whether it takes a sum of maxima in different columns without expanding it.
    smooth : None, "asymptotes" or "score"
        How it takes a smooth loss of an affine score.
    takes, instead : str
        For a refusal: the costs that it takes, and what takes others.
    """

    anchors: Array
    separable = False
    smooth: str | None = None
    takes = "piecewise affine and convex in the random variable"
    instead = (
        "A set of just one column, with a bounded support, takes a cost of any shape. So does any "
        "outcome under DivergenceAmbiguity or ConfidenceBandAmbiguity."
    )

    @property
    def moving(self) -> Array:
        """Which columns the worst case may change."""
        return np.ones(self.shape or 1, dtype=bool)

    @abstractmethod
    def dual(self, pieces: Pieces, level: float | None) -> Dual:
        """Return the dual of the worst mean, or of the worst CVaR at `level`."""

    @abstractmethod
    def worst_distribution(self, pieces: Pieces, level: float | None, cost: CostAt) -> Distribution:
        """Return a member of the set that attains the worst case if any does.

        The caller checks that.
        """

    def pinned(self, pieces: Pieces) -> tuple[Dual, Callable[[], Distribution]]:
        """Return the dual of a mean, and what reads its worst case once a program has solved it.

        The pieces may hold variables, which that program chooses too.
        """
        raise ModelError(f"{type(self).__name__} gives no distribution for such a term.")

    def on_anchors(self, chosen: Array) -> "PiecewiseAmbiguity":
        """Return a set of the same kind on some of the anchors, to measure its dual's size."""
        return self

    def remarks(self, pieces: Pieces) -> list[Step]:
        """Return what the derivation adds for this cost."""
        return []

    def worst_value(self, pieces: Pieces, level: float | None) -> float:
        centred, offset = about_zero(pieces)
        dual = self.dual(centred, level)
        return offset + conic.least(dual.value, dual.constraints)


def about_zero(pieces: Pieces) -> tuple[Pieces, float]:
    """Return numeric pieces less a constant, and that constant. It would hide the rest."""
    values = pieces.values.reshape(pieces.count, -1)
    starts = np.unique(pieces.block, return_index=True)[1]
    offsets = np.maximum.reduceat(values, starts).mean(axis=1)
    return replace(pieces, values=(values - offsets[pieces.block, None]).ravel()), offsets.sum()


def sensitivities(build: Callable[..., Dual], numbers: Sequence[Array]) -> list[Array]:
    """Return the derivatives of a dual's optimum in the pieces' values and slopes.

    They are its primal: the mass on each piece, and that mass times how far it has moved.
    """
    dual, read = with_pins(build, numbers)
    conic.optimum(cp.Problem(cp.Minimize(dual.value), dual.constraints))
    return read()


def with_pins(
    build: Callable[..., Dual], given: Sequence[Any]
) -> tuple[Dual, Callable[[], list[Array]]]:
    """Return a dual in stand-ins for the pieces' values and slopes, and what reads their prices."""
    stand_ins, pins = [cp.Variable(each.shape) for each in given], []
    for stand_in, each in zip(stand_ins, given):
        # The dual rises with the values, so a bound will do for those that are convex.
        excess = each - stand_in if isinstance(each, cp.Expression) else -stand_in + each
        pins.append(excess == 0 if excess.is_affine() else excess <= 0)
    dual = build(*stand_ins)
    pinned = dual._replace(constraints=dual.constraints + pins)
    return pinned, lambda: [np.array(pin.dual_value) for pin in pins]


class OneAnchorAmbiguity(PiecewiseAmbiguity):
    """A set that stays the same when mass is gathered at its own mean: one point for each piece."""

    @abstractmethod
    def mean_dual(self, values: Any, slopes: Any) -> Dual:
        """Return the dual for a maximum of K pieces, from K values and slopes of shape (m, K)."""

    def _with_floor(self, pieces: Pieces, level: float | None) -> tuple[Any, Any]:
        """Return the values and slopes, with one more piece of zero under CVaR."""
        values, slopes = pieces.values, pieces.table(self.moving.size)
        if level is None:
            return values, slopes
        wider = np.eye(pieces.count, pieces.count + 1)
        return wider.T @ values, slopes @ wider

    def _dual(self, level: float | None, values: Any, slopes: Any) -> Dual:
        if level is None:
            return self.mean_dual(values, slopes)
        threshold = cp.Variable(name="β")
        dual = self.mean_dual(values - threshold * np.r_[np.ones(values.size - 1), 0.0], slopes)
        return dual._replace(value=threshold + dual.value / (1 - level))

    def dual(self, pieces: Pieces, level: float | None) -> Dual:
        return self._dual(level, *self._with_floor(pieces, level))

    def worst_distribution(self, pieces: Pieces, level: float | None, cost: CostAt) -> Distribution:
        numbers = self._with_floor(about_zero(pieces)[0], level)
        masses, moves = sensitivities(lambda *both: self._dual(level, *both), numbers)
        return self._gathered(masses, moves)

    def pinned(self, pieces: Pieces) -> tuple[Dual, Callable[[], Distribution]]:
        dual, read = with_pins(self.mean_dual, self._with_floor(pieces, None))
        return dual, lambda: self._gathered(*read())

    def _gathered(self, masses: Array, moves: Array) -> Distribution:
        """Return the member with these masses, and these masses times moves in the columns.

        A move with no mass has run off along an open end. The heaviest point takes it over.
        """
        held, heaviest = masses > NO_MASS * masses.sum(), masses.argmax()
        moves[:, heaviest] += moves[:, ~held].sum(axis=1)
        points = self.anchors.ravel() + (moves[:, held] / masses[held]).T
        return Distribution(points.reshape(-1, *self.shape), masses[held] / masses[held].sum())

    def most_mass_in(
        self, regions: Sequence[Polyhedron], is_open: bool
    ) -> tuple[float, Distribution]:
        """Return the most probability that the regions can have, and a worst case if any is one.

        For any multipliers μ ≥ 0, the piece 1 + μᵀ(b − A ξ) is at least 1 on the region A ξ ≤ b.
        The least worst case of such pieces, with one of zero, is that probability.
        """
        anchor, width = self.anchors.ravel(), self.anchors.size
        if not regions:
            return 0.0, Distribution(self.anchors, np.ones(1))
        multipliers = [cp.Variable(len(region.limits), nonneg=True) for region in regions]
        heights = [1 + mu @ (b - a @ anchor) for mu, (a, b) in zip(multipliers, regions)]
        tilts = [-mu @ a for mu, (a, _) in zip(multipliers, regions)]
        values, slopes = cp.Variable(len(regions) + 1), cp.Variable((width, len(regions) + 1))
        # A multiplier's sign depends on which side of its equation the variable stands.
        pins = [
            values - cp.hstack([*heights, 0.0]) == 0,
            slopes.T - cp.vstack([*tilts, np.zeros(width)]) == 0,
        ]
        dual = self.mean_dual(values, slopes)
        mass = conic.optimum(cp.Problem(cp.Minimize(dual.value), dual.constraints + pins))
        masses, moves = (-np.asarray(pin.dual_value) for pin in pins)
        return mass, self._gathered(masses, moves.T)

    def worst_quantile(self, direction: Array, risk: float) -> tuple[float, bool]:
        """Return the least q above which direction @ outcome has no more mass than `risk`.

        A tail may gather at its own mean, so that is the worst CVaR. The second result is whether
        q is an end of the support, on which more mass may sit.
        """
        first, value = np.zeros(1, dtype=int), self.anchors.reshape(1, -1) @ direction
        used = np.flatnonzero(direction)
        pieces = Pieces(value, direction[used], 0 * used, used, first, first, first)
        quantile, region = self.worst_value(pieces, 1 - risk), self.region
        end = float(direction @ region.anchor.ravel() + region.rises(pieces)[0])
        at_the_end = np.isfinite(end) and end - quantile <= AT_THE_END * abs(end - value.item())
        return (end, True) if at_the_end else (quantile, False)
