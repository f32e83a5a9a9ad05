"""All the densities inside a band."""

from collections.abc import Collection
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.ambiguity.abilities import Minibatches, fresh_copy, on_fine_points
from cvxdro.ambiguity.base import Majorant, PointAmbiguity, Step, frozen
from cvxdro.ambiguity.coverage import Coverage
from cvxdro.ambiguity.distribution import Distribution, on_cells_of
from cvxdro.ambiguity.on_points.band_dual import equation_31, lean_positive_part
from cvxdro.bands import points as schemes
from cvxdro.bands.base import Band
from cvxdro.bands.kernel.kde import KDEBand
from cvxdro.errors import DataError, EmptyAmbiguityError, shorten, warn
from cvxdro.inputs import Array
from cvxdro.inputs.recipe import remembers_its_options
from cvxdro.numerics.filling import fill_from_highest_cost
from cvxdro.tolerances import FLOAT_NOISE, ROUNDING, TINY

MASS_TOLERANCE = 1e-6
MOST_EVEN_COLUMNS, FILLED = 4, 0.2  # Sobol points serve a kernel band that fills so much of its box
MANY = 10**9  # points: cells, like this many, are read from a band's table if it has one
A_STRETCH = 0.008  # of the support
OTHER_SEEDS = 2**40  # far from any that a user would pick


class ConfidenceBandAmbiguity(PointAmbiguity):
    """The densities between a band's two functions, represented on fixed points.

    The points stand in for an integral. If you leave `points` and `n_points` to us, a solve warns
    when their error is above 1% of the cost's spread. `Result.on_fresh_points` measures the error
    of any points, and `certify` allows for it.

    Parameters
    ----------
    band : ShapeRestrictedBand, KDEBand, HistogramBand, FrequencyPolygonBand or FunctionBand
        The lower and the upper density.
    points : {"auto", "grid", "uniform", "sobol", "importance"}
        "auto" is a grid in one dimension and Sobol points in more. It turns to importance
        points where those would miss a peak. "uniform" is the paper's choice:
        independent draws, each with the band's own value at that point. Beyond 2,000 of them, a
        `ShapeRestrictedBand` is read from a table that is never inside it.
    n_points : int, optional
        By default 1,000 in one dimension, 2,000 if the mass fills little of the support, and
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

    @remembers_its_options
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
        inputs.as_choice(points, "points", ["auto", *schemes.SCHEMES])
        self.has_default_points = points == "auto" and n_points is None
        size = self.default_size
        if n_points is not None:
            limit = inputs.MAX_POINT_ENTRIES // schemes.dimension(band)
            size = inputs.as_count(n_points, "n_points", 1, limit)
        self.scheme, quadrature = self._quadrature(points, size, inputs.as_seed(seed))
        self._place(quadrature)
        # Drawn points read the band closely, so the cells that check them do too.
        self._is_drawn = self.cells is None
        follow_the_mass = points in ("auto", "importance") or self.cells is not None
        self.has_fine_points = follow_the_mass and size >= self.default_size

    def _place(self, quadrature: schemes.Quadrature) -> None:
        self.points, self._edges = frozen(quadrature.points), quadrature.edges
        self.cells = None
        if self._edges is not None:
            self.cells = self.band.cells(self._edges)._replace(points=self.points)
        self.lower_mass, self.upper_mass = map(frozen, self._checked_masses(quadrature))

    def split(self, counts: Array) -> "ConfidenceBandAmbiguity":
        assert self._edges is not None
        return self._on_cells(self.band.split(self._edges, counts))

    def on_cells_shared_with(self, other: "ConfidenceBandAmbiguity") -> "ConfidenceBandAmbiguity":
        """Return the set cut at the edges of another band's cells too, if both have plain ones."""
        if not (self.cells and other.cells) or self.band.discrete or other.band.discrete:
            return self
        edges = np.union1d(self.cells.low, other.cells.low)
        edges = edges[np.r_[True, np.diff(edges) > ROUNDING * np.ptp(self.support)]]
        if self.support != other.support or len(edges) == len(self.points):
            return self
        return self._on_cells(self.band.edges_at(np.r_[edges, self.support[1]]))

    def _on_cells(self, edges: Array) -> "ConfidenceBandAmbiguity":
        return self._on("grid", schemes.on_cells(self.band, edges, tight=self._is_drawn))

    @cached_property
    def default_size(self) -> int:
        samples = self.band.samples
        if self.shape:
            return 4096 if samples is None else min(max(4096, 4 * len(samples)), 131_072)
        return 2000 if self.band.is_uneven else 1000

    def _quadrature(self, scheme: str, size: int, seed: int) -> tuple[str, schemes.Quadrature]:
        if scheme != "auto":
            # A stream of its own: the samples may well come from default_rng(seed) themselves.
            rng = np.random.default_rng([seed, 2])
            return scheme, schemes.SCHEMES[scheme](self.band, rng, size)
        if not isinstance(self.band, KDEBand):
            in_columns = "importance" if self.band.narrow_peaks else "sobol"
            return self._quadrature(in_columns if self.shape else "grid", size, seed)
        if (columns := schemes.dimension(self.band)) <= MOST_EVEN_COLUMNS:
            scheme, even = self._quadrature("sobol" if self.shape else "grid", size, seed)
            # In more columns, few points may give the estimate its mass by chance.
            is_filled = columns <= 2 or _effective_share(even.upper) >= FILLED
            fits = self._misses(even) < 0.005 and even.lower.sum() <= 1 <= even.upper.sum()
            if is_filled and fits:
                return scheme, even
        return self._quadrature("importance", size, seed)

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
                f"These {size:,} {self.scheme} points miss the density: they give the estimate "
                f'a mass of {quadrature.estimate_mass:.3g}. Use points="importance".'
            )
        if empty:
            raise EmptyAmbiguityError(
                f"No probabilities on these {size:,} points sum to 1: the lower masses add up to "
                f"{least:.7g} and the upper ones to {most:.7g}, and 1 must lie between. "
                + self._remedy_for_empty(most)
            )
        if (
            self.band.is_uneven
            and self.scheme in ("uniform", "sobol")
            and self.band.samples is not None
        ):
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
        return (
            "The limits are densities, and not probabilities. Widen the band, or raise n_points. "
            'If you chose the points, try points="auto".'
        )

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
        f, lam = cp.Variable(len(self.points), name="f"), cp.Variable(name="λ")
        # No point can take more than the mass that is free, so a larger b would say no more.
        a, b = self.lower_mass, self.lower_mass + self._room
        if self._free_mass < ROUNDING:  # one distribution is left, and λ would drift
            return Majorant(f, a @ f, [])
        excess, rows = lean_positive_part(f, lam, raised_for_free=a == 0)
        return Majorant(f, equation_31(f, lam, a, b, excess), rows, lam)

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
    def minibatches(self) -> Minibatches | None:
        """Fresh uniform points, or None if draws from the worst case serve better.

        They do where the mass is uneven, or where the density has no bound over a stretch. They
        also do at a mode with no cap, unless the draws read the table that the points read.
        """
        fine = on_fine_points(self)
        has_no_cap = fine is not self and np.any(fine.upper_mass >= 1)
        if fine.cells and (self.band.is_uneven or has_no_cap or self.is_unbounded_on_a_stretch):
            return None
        return self._fresh_points(self.band.masses if fine is self else self.band.tight_masses)

    @property
    def is_unbounded_on_a_stretch(self) -> bool:
        """Whether u is infinite over a range of modes, and not just around one."""
        fine = on_fine_points(self)
        if not fine.cells:
            return False
        widths = fine.cells.widths
        return bool(widths[fine.upper_mass >= 1].sum() > A_STRETCH * widths.sum())

    @property
    def published_minibatches(self) -> Minibatches:
        return self._fresh_points(self.band.tight_masses)

    def _fresh_points(self, masses: schemes.Masses) -> Minibatches:
        draw: Any = partial(schemes.uniform, masses=masses)
        draw = schemes.importance if self.scheme == "importance" else draw

        def batches(
            rng: np.random.Generator, count: int, size: int, stratify: bool
        ) -> tuple[Array, Array, Array]:
            points, lower, upper = draw(self.band, rng, size, count, stratify)[:3]
            # u may be infinite. As on the default grid, 1/1000 of the support holds at most 1.
            return points, lower, np.minimum(upper, lower + max(1.0, 1000 / size))

        return batches

    @cached_property
    def _refined(self) -> "ConfidenceBandAmbiguity":
        return self._on_cells(self.band.grid(20 * self.default_size))

    def refined(self) -> "ConfidenceBandAmbiguity":
        return self.on_other_points(8, 0, True) if self.shape else self._refined

    @cached_property
    def _first_draws(self) -> dict[tuple[int, bool], "ConfidenceBandAmbiguity"]:
        return {}

    def on_other_points(self, times: int, draw: int, tight: bool) -> "ConfidenceBandAmbiguity":
        key, size = (times, tight or bool(self.shape)), times * self.default_size
        if not draw and key in self._first_draws:
            return self._first_draws[key]
        if self.shape or self._needs_importance_points:
            other = self._on(*self._quadrature("auto", size, (1 + times) * OTHER_SEEDS + draw))
        else:
            shift = np.random.default_rng(draw).random()
            other = self._on("grid", schemes.staggered_grid(self.band, size, shift, tight))
        return other if draw else self._first_draws.setdefault(key, other)

    @cached_property
    def _needs_importance_points(self) -> bool:
        is_a_kernel_band = isinstance(self.band, KDEBand)
        return is_a_kernel_band and self._quadrature("auto", self.default_size, 0)[0] != "grid"

    def _on(self, scheme: str, quadrature: schemes.Quadrature) -> "ConfidenceBandAmbiguity":
        other = fresh_copy(self)
        other.scheme, other.has_default_points, other.has_fine_points = scheme, False, True
        other._place(quadrature)
        return other

    def derivation(self) -> list[Step]:
        size = len(self.points)
        table = self.band.describe_masses(MANY if self.cells else size)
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
                f"{self.lower_mass.sum():.3g}) to b (sum {self.upper_mass.sum():.3g})"
                + (f", which come from {table}" if table else ""),
                "min over λ of  λ + Σ a_s (f_s − λ) + Σ (b_s − a_s)(f_s − λ)₊",
                rf"\min_\lambda\ \lambda + \sum_{{s=1}}^{{{size}}} a_s (f_s-\lambda)"
                r" + (b_s-a_s)\,(f_s-\lambda)_+",
            ),
        ]

    def __repr__(self) -> str:
        name = type(self.band).__name__.lstrip("_")
        return f"ConfidenceBandAmbiguity({name}, {len(self.points)} {self.scheme} points)"


def _effective_share(masses: Array) -> float:
    """Return the effective number of points with these masses, as a share of all."""
    masses = np.minimum(masses, 1.0)
    return float(masses.mean() ** 2 / max(np.mean(masses**2), TINY))
