"""All the densities inside a band."""

from collections.abc import Collection
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.ambiguity.abilities import Minibatches, drawn_rows, fresh_copy
from cvxdro.ambiguity.base import Majorant, PointAmbiguity, Step, frozen
from cvxdro.ambiguity.coverage import Coverage
from cvxdro.ambiguity.distribution import Distribution, on_cells_of
from cvxdro.bands import points as schemes
from cvxdro.bands.base import Band
from cvxdro.bands.cells import fills_little
from cvxdro.bands.kernel.kde import KDEBand
from cvxdro.errors import DataError, EmptyAmbiguityError, shorten, warn
from cvxdro.inputs import Array
from cvxdro.numerics.filling import fill_from_highest_cost
from cvxdro.numerics.pieces import picking
from cvxdro.tolerances import FLOAT_NOISE, ROUNDING

MASS_TOLERANCE = 1e-6
REFERENCE_SEED = 2**40  # far from any that a user would pick


class ConfidenceBandAmbiguity(PointAmbiguity):
    """The densities between a band's two functions, represented on fixed points.

    The points stand in for an integral. `certify` adds their error to the value, and
    `Result.on_fresh_points` measures it.

    Parameters
    ----------
    band : ShapeRestrictedBand, KDEBand, HistogramBand, FrequencyPolygonBand or FunctionBand
        The lower and the upper density.
    points : {"auto", "grid", "uniform", "sobol", "importance"}
        "auto" is a grid in one dimension and Sobol points in more. With a `KDEBand` it turns to
        importance points where those would miss the density. "uniform" is the paper's choice:
        independent draws, each with the band's own value at that point.
    n_points : int, optional
        By default 1,000 in one dimension, 2,000 if the samples fill little of the support, and
        4,096 or four for each sample in more dimensions.
    seed : int
        Makes the random draws repeatable.

    Attributes
    ----------
    points : array of shape (S,) or (S, m)
    lower_mass, upper_mass : arrays of shape (S,)
        The least and the most probability on each point.

    See Also
    --------
    UnimodalAmbiguity : Only the densities with one peak, which gives a lower certificate.

    Examples
    --------
    >>> import cvxdro as dro
    >>> band = dro.FunctionBand(lambda t: 0.5, lambda t: 1.5, support=(0, 1))
    >>> dro.ConfidenceBandAmbiguity(band, n_points=2).upper_mass
    array([0.75, 0.75])
    """

    ranks_alone = True

    def __init__(
        self, band: Band, *, points: str = "auto", n_points: int | None = None, seed: int = 0
    ) -> None:
        if not isinstance(band, Band):
            raise DataError(
                f"band must be a band such as ShapeRestrictedBand(samples, support=...), "
                f"got {shorten(repr(band), 60)}."
            )
        if band.contradiction:
            warn(band.contradiction)
        self.band, self.support = band, band.support
        self.data, self.coverage = band.data, Coverage.of(band)
        self._asked = inputs.as_choice(points, "points", ["auto", *schemes.SCHEMES])
        self._seed = inputs.as_seed(seed)
        size = self._default_size
        if n_points is not None:
            limit = inputs.MAX_POINT_ENTRIES // schemes.dimension(band)
            size = inputs.as_count(n_points, "n_points", 1, limit)
        self._size = size
        self.scheme, quadrature = self._quadrature(points, size)
        self._place(quadrature)

    def _place(self, quadrature: schemes.Quadrature) -> None:
        self.points, self._edges = frozen(quadrature.points), quadrature.edges
        self.cells = None if self._edges is None else self.band.cells(self._edges)
        self.lower_mass, self.upper_mass = map(frozen, self._checked_masses(quadrature))

    def split(self, counts: Array) -> "ConfidenceBandAmbiguity":
        assert self._edges is not None
        finer = fresh_copy(self)
        finer._place(schemes.on_cells(self.band, self.band.split(self._edges, counts)))
        return finer

    @cached_property
    def _default_size(self) -> int:
        samples = self.band.samples
        if self.shape:
            return 4096 if samples is None else min(max(4096, 4 * len(samples)), 131_072)
        return 2000 if self._uneven else 1000

    @cached_property
    def _uneven(self) -> bool:
        """Whether even points on a line would miss where the probability is."""
        band = self.band
        return not self.shape and (band.discrete or fills_little(band.samples, band.support))

    def _quadrature(self, scheme: str, size: int) -> tuple[str, schemes.Quadrature]:
        if scheme != "auto":
            # A stream of its own: the samples may well come from default_rng(seed) themselves.
            rng = np.random.default_rng([self._seed, 2])
            return scheme, schemes.SCHEMES[scheme](self.band, rng, size)
        if not isinstance(self.band, KDEBand):
            return self._quadrature("sobol" if self.shape else "grid", size)
        if schemes.dimension(self.band) <= 2:
            scheme, even = self._quadrature("sobol" if self.shape else "grid", size)
            if self._misses(even) < 0.005 and even.lower.sum() <= 1 <= even.upper.sum():
                return scheme, even
        return self._quadrature("importance", size)

    def _misses(self, quadrature: schemes.Quadrature) -> float:
        """Return the relative error with which the points integrate a kernel estimate."""
        if not isinstance(self.band, KDEBand) or quadrature.estimate_mass is None:
            return 0.0
        return abs(quadrature.estimate_mass / self.band.mass_inside - 1)

    def _checked_masses(self, quadrature: schemes.Quadrature) -> tuple[Array, Array]:
        # A lower mass that is only a linear program's rounding would ruin the dual's scaling.
        lower = np.where(quadrature.lower > FLOAT_NOISE, quadrature.lower, 0.0)
        upper = np.minimum(quadrature.upper, 1.0)
        least, most, size = lower.sum(), upper.sum(), len(lower)
        empty = least > 1 + MASS_TOLERANCE or most < 1 - MASS_TOLERANCE
        if self._misses(quadrature) > (0.005 if empty else 0.25):
            raise EmptyAmbiguityError(
                f"These {size:,} {self.scheme} points miss the density: it sits in a small part of "
                f"the support, and they give the estimate a mass of "
                f'{quadrature.estimate_mass:.3g}. Use points="importance".'
            )
        if empty:
            raise EmptyAmbiguityError(
                f"No probabilities on these {size:,} points sum to 1: the lower masses add up to "
                f"{least:.7g} and the upper ones to {most:.7g}, and 1 must lie between. "
                + self._remedy_for_empty(most)
            )
        if self._uneven and self.scheme in ("uniform", "sobol") and self.band.samples is not None:
            low, high = np.percentile(self.band.samples, [25, 75])
            among = int(inputs.within(self.points, (low, high)).sum())
            if among < 10:
                warn(
                    f"The middle half of the samples spans {among} of the {size:,} points, too few "
                    'to trust the result. Use points="grid", which follows the samples.'
                )
        return lower / max(least, 1.0), upper / min(most, 1.0)

    def _remedy_for_empty(self, most: float) -> str:
        if isinstance(self.band, KDEBand) and most < 1:
            needed = self.band.delta + (1 - most) * np.exp(-self.band.log_volume)
            return (
                f"The support cuts off {1 - self.band.mass_inside:.1%} of the kernels' mass: widen "
                f"it, lower the bandwidth, or raise delta to about {1.05 * needed:.3g}."
            )
        return 'Widen the band, or use more points, or points="grid".'

    def worst_case(self, costs: Array) -> Array:
        return self.lower_mass + fill_from_highest_cost(costs, self._room, self._free_mass)

    def most_masses(self, worst: Array) -> Array:
        return self.upper_mass

    def multiplier(self, costs: Array) -> float:
        raised = fill_from_highest_cost(costs, self._room, self._free_mass) > 0
        return float(costs[raised].min() if raised.any() else costs.max())

    @cached_property
    def _free_mass(self) -> float:
        return max(1.0 - float(self.lower_mass.sum()), 0.0)

    @cached_property
    def _room(self) -> Array:
        return np.clip(self.upper_mass - self.lower_mass, 0.0, self._free_mass)

    def majorant(self, cases: Collection[int]) -> Majorant:
        """Return the dual, with λ the multiplier of the total mass.

            min over λ of  λ + Σ a_s (f_s − λ) + Σ (b_s − a_s)(f_s − λ)₊

        a and b are the lower and the upper masses.
        """
        f, lam = cp.Variable(len(self.points), name="f"), cp.Variable(name="λ")
        a, b_less_a, one_less_sum_a = self.lower_mass, self._room, self._free_mass
        if one_less_sum_a < ROUNDING:  # one distribution is left, and λ would drift
            return Majorant(f, a @ f, [])
        excess, rows = _positive_part(f, lam, raised_for_free=a == 0)
        return Majorant(f, one_less_sum_a * lam + a @ f + b_less_a @ excess, rows, lam)

    def distribution(self, probabilities: Array) -> Distribution:
        if self.cells is None and self.points.ndim == 1:
            # Each point's mass lies between the band's two masses as its density does in the band.
            lower, upper = self.band.masses(self.points, 0.0)
            room = self.upper_mass - self.lower_mass
            filled = (probabilities - self.lower_mass) / np.where(room > 0, room, np.inf)
            even = probabilities * len(self.points) / np.ptp(self.support)
            with np.errstate(invalid="ignore"):
                heights = np.where(np.isfinite(upper), lower + filled * (upper - lower), even)
            if not self.band.discrete:
                return Distribution(self.points, probabilities, _band=self.band, _heights=heights)
        if self.cells is None:
            return Distribution(self.points, probabilities)
        return on_cells_of(self.band, self.cells, probabilities)

    @property
    def minibatches(self) -> Minibatches:
        # Where the density has no bound, even points cannot resolve the edge of that stretch.
        ambiguity = self if self.scheme == "grid" else self.accurate()
        if ambiguity.scheme == "grid" and (
            ambiguity._uneven or np.sum(ambiguity.upper_mass >= 1) > 8
        ):
            return ambiguity._stored_points
        return self._fresh_points(exact=self.scheme != "grid")

    @property
    def published_minibatches(self) -> Minibatches:
        return self._fresh_points(exact=True)

    def _fresh_points(self, exact: bool) -> Minibatches:
        draw: Any = partial(schemes.uniform, exact=exact)
        draw = schemes.importance if self.scheme == "importance" else draw

        def batches(
            rng: np.random.Generator, count: int, size: int, stratify: bool
        ) -> tuple[Array, Array, Array]:
            points, lower, upper = draw(self.band, rng, size, count, stratify)[:3]
            # u may be infinite. As on the default grid, 1/1000 of the support holds at most 1.
            return points, lower, np.minimum(upper, lower + max(1.0, 1000 / size))

        return batches

    def _stored_points(
        self, rng: np.random.Generator, count: int, size: int, stratify: bool
    ) -> tuple[Array, Array, Array]:
        """Return minibatches of the set's own points.

        A point is drawn about as often as it can matter, and weighed to make up for that.
        """
        lower, upper = self.lower_mass, self.lower_mass + self._room
        chances = lower + upper / upper.sum() + 1 / len(lower)
        rows, weights = drawn_rows(chances, rng, count, size, stratify)
        return self.points[rows], weights * lower[rows], weights * upper[rows]

    def _rebuilt(self, scheme: str, size: int, seed: int) -> "ConfidenceBandAmbiguity":
        return ConfidenceBandAmbiguity(self.band, points=scheme, n_points=size, seed=seed)

    @cached_property
    def _refined(self) -> "ConfidenceBandAmbiguity":
        size = max(len(self.points), (8 if self.shape else 20) * self._default_size)
        return self._rebuilt("auto", size, self._seed + 1)

    def refined(self) -> "ConfidenceBandAmbiguity":
        return self._refined

    def accurate(self) -> "ConfidenceBandAmbiguity":
        sound = self._asked in ("auto", "importance") or self.cells is not None
        if sound and (self._size >= self._default_size or self.only_at_points):
            return self
        return self._accurate

    @cached_property
    def _accurate(self) -> "ConfidenceBandAmbiguity":
        if self.scheme == "grid" or self.shape or isinstance(self.band, KDEBand):
            return self._rebuilt("auto", self._default_size, self._seed)
        return self._on_midpoints(2 * self._default_size)

    def _on_midpoints(self, size: int) -> "ConfidenceBandAmbiguity":
        other = fresh_copy(self)
        other.scheme = other._asked = "grid"
        other._size = size
        other._place(schemes.midpoints(self.band, size))
        return other

    def yardstick(self, draw: int) -> "ConfidenceBandAmbiguity":
        if not self.shape:
            return self._fine_grid
        return self._rebuilt("auto", 4 * self._default_size, REFERENCE_SEED + draw)

    @cached_property
    def _fine_grid(self) -> "ConfidenceBandAmbiguity":
        return self._on_midpoints(20 * self._default_size)

    def redrawn(self, seed: int) -> "ConfidenceBandAmbiguity":
        if self._uneven and self.scheme == "grid":
            size = max(len(self.points), self._default_size) + 1 + 37 * (seed % 97)
            return self._rebuilt("grid", size, self._seed)
        scheme = "importance" if self.scheme == "importance" else "sobol"
        return self._rebuilt(scheme, max(len(self.points), self._default_size), self._seed + seed)

    def derivation(self) -> list[Step]:
        size = len(self.points)
        return [
            Step(
                "The worst case over the densities in the band",
                "sup { ∫ f p  :  l ≤ p ≤ u,  ∫ p = 1 }",
                r"\sup \Big\{ \int f\,p \;:\; l \le p \le u,\ \int p = 1 \Big\}",
            ),
            Step(
                "Price ∫ p = 1 at λ; then p is u where f > λ, and l where f < λ",
                "min over λ of  λ − ∫ l (f − λ)₋ + ∫ u (f − λ)₊",
                r"\min_\lambda\ \lambda - \int l\,(f-\lambda)_- + \int u\,(f-\lambda)_+",
            ),
            Step(
                "The same function in DCP form",
                "min over λ of  λ + ∫ l (f − λ) + ∫ (u − l)(f − λ)₊",
                r"\min_\lambda\ \lambda + \int l\,(f-\lambda) + \int (u-l)\,(f-\lambda)_+",
            ),
            Step(
                f"On {size:,} {self.scheme} points, with masses from a (sum "
                f"{self.lower_mass.sum():.3g}) to b (sum {self.upper_mass.sum():.3g})",
                "min over λ of  λ + Σ a_s (f_s − λ) + Σ (b_s − a_s)(f_s − λ)₊",
                rf"\min_\lambda\ \lambda + \sum_{{s=1}}^{{{size}}} a_s (f_s-\lambda)"
                r" + (b_s-a_s)\,(f_s-\lambda)_+",
            ),
        ]

    def __repr__(self) -> str:
        name = type(self.band).__name__
        return f"ConfidenceBandAmbiguity({name}, {len(self.points)} {self.scheme} points)"


def _positive_part(
    f: cp.Variable, lam: cp.Variable, raised_for_free: Array
) -> tuple[Any, list[Any]]:
    """Return (f − λ)₊ and its constraints.

    f is the epigraph variable, which lies above the costs. Where raising it to λ adds nothing, it
    needs no second variable.
    """
    free, held = (
        picking(np.flatnonzero(mask), f.size) for mask in (raised_for_free, ~raised_for_free)
    )
    parts, rows = [], []
    if free.shape[0]:
        parts.append(free.T @ (free @ f - lam))
        rows.append(free @ f >= lam)
    if held.shape[0]:
        excess = cp.Variable(held.shape[0], name="excess")
        parts.append(held.T @ excess)
        rows += [excess >= 0, excess >= held @ f - lam]
    return sum(parts[1:], parts[0]), rows
