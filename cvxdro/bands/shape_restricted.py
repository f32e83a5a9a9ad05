"""The band for a density with one mode."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.bands import cells as grids
from cvxdro.bands import rejection
from cvxdro.bands.base import Band
from cvxdro.bands.column.summary import ColumnSummary
from cvxdro.bands.envelope import envelope
from cvxdro.bands.rank_intervals import Family, classic_family, multiscale_family
from cvxdro.bands.step_densities import StepDensities
from cvxdro.bands.table import BandTable, tabulate
from cvxdro.display import drawing
from cvxdro.errors import DataError, EmptyAmbiguityError, shorten
from cvxdro.inputs import Array, Support
from cvxdro.inputs.columns import in_row_order
from cvxdro.inputs.observations import observed_column
from cvxdro.inputs.order import warn_if_dependent

MAX_EXACT_POINTS = 100_000
BESIDE = 1e-6  # of the samples' spread: just inside an end
SHARP_FROM = 1000  # cells


class ShapeRestrictedBand(Band):
    """A finite-sample band for a one-dimensional density that rises to a mode and then falls.

    The samples must be independent draws from one distribution, and the support must hold every
    possible outcome. `UnimodalAmbiguity` gets a lower certificate from this band than
    `ConfidenceBandAmbiguity` does, with the same guarantee.

    Parameters
    ----------
    samples : array of shape (N,)
    support : (low, high)
        With tails="light", an end may be None or infinite.
    mode : float, (low, high) or None
        Where the density peaks; None if unknown. An end of the support makes it monotone.
    alpha : float
        The band holds with probability at least 1 - alpha.
    max_density : float, optional
        A known cap on the density.
    group_size : int, optional
        K for the published equal groups. By default, intervals at many scales.
    resolution : float, optional
        The step of counts or rounded data, inferred if samples are tied. The shape and the
        guarantee are then for the recorded values, and a "density" is a probability over the step.
    point_masses : sequence of float, optional
        Values with a probability of their own, which the shape skips. Among continuous samples,
        ties are taken for point masses too.
    censored : booleans of shape (N,), optional
        True where the outcome was at least the recorded value, as on a day that sold out.
    tails : "light", optional
        Beyond the samples' median the hazard rate never falls, so the tail is at most exponential.
        It applies to the open ends, or to both if neither is open.
    seed : int
        For the calibration, and to break ties.

    Attributes
    ----------
    intervals, mass_bounds : arrays of shape (M, 2)
        The intervals in use, and the bounds on their probabilities.
    mode_range : (low, high)
        The modes that both `mode` and the data allow.

    References
    ----------
    N. Hengartner and P. Stark, "Finite-sample confidence envelopes for shape-restricted
    densities", Annals of Statistics, 1995.

    Examples
    --------
    >>> samples = 250 * np.random.default_rng(0).beta(5, 2, 200)
    >>> low, high = ShapeRestrictedBand(samples, support=(0, 250)).mode_range
    >>> low < 200 < high
    True
    """

    guarantee = "finite-sample"
    samples: Array
    alpha: float

    def __init__(
        self,
        samples: ArrayLike,
        *,
        support: Support,
        mode: float | tuple[float, float] | None = None,
        alpha: float = 0.1,
        max_density: float | None = None,
        group_size: int | None = None,
        resolution: float | None = None,
        point_masses: ArrayLike | None = None,
        censored: ArrayLike | None = None,
        tails: str | None = None,
        seed: int = 0,
    ) -> None:
        given, data = observed_column(samples, "ShapeRestrictedBand")
        self.columns, censored = data.columns, in_row_order(censored, samples, "censored")
        self.alpha, seed = inputs.as_alpha(alpha), inputs.as_seed(seed)
        max_density = None if inputs.is_unlimited(max_density) else max_density
        cap = np.inf if max_density is None else inputs.as_positive(max_density, "max_density")
        if group_size is not None:
            group_size = inputs.as_count(group_size, "group_size", 1, len(given) - 1)
        read = partial(
            ColumnSummary,
            given,
            partial(_family, group_size, seed),
            support=support,
            alpha=self.alpha,
            resolution=resolution,
            point_masses=point_masses,
            censored=censored,
            tails=tails,
            seed=seed,
        )
        self._column = column = read()
        self.samples, self.support, self._line = column.samples, column.support, column.line
        self.n_censored, self.cutoffs = column.n_censored, column.cutoffs
        self.point_masses, lattice = self._line.point_masses, self._line.lattice
        self.resolution = lattice.step if lattice else None
        self.discrete = bool(lattice or self.point_masses.size)
        self.intervals = self._line.outcome(column.known.intervals)
        if not self.discrete:  # the very floats of the samples
            ends = np.r_[self.support[0], self.samples, self.support[1]]
            self.intervals = ends[np.searchsorted((ends[:-1] + ends[1:]) / 2, self.intervals)]
        self.mass_bounds = column.known.bounds.copy()

        modes = _checked_modes(mode, column.stated_support)
        self._mode_text = "unknown" if mode is None else rejection.show_range(*modes)
        shape = f"the {'probabilities have' if lattice else 'density has'} one mode"
        shape += "" if mode is None else f", at {self._mode_text}"
        shape += "" if max_density is None else f", and the density is at most {cap:g}"
        if self.point_masses.size:
            shape += f", apart from point masses at {shorten(self.point_masses.tolist(), 60)}"
        self.assumptions = "; ".join([shape, *column.assumptions])

        self.densities = _densities(column, modes, cap)
        if not self.densities.splits:
            reason = rejection.diagnosis(
                self.densities,
                column,
                self._mode_text,
                lambda **changes: bool(_densities(read(**changes), modes, cap).splits),
            )
            raise EmptyAmbiguityError(f"At level alpha={self.alpha:g} the data reject {reason}")
        self.dependence = warn_if_dependent(given)

    @property
    def stated_support(self) -> Support:
        return self._column.stated_support

    @property
    def mode_range(self) -> tuple[float, float]:
        low, high = np.clip(self._line.outcome(np.array(self.densities.mode_range)), *self.support)
        return float(low), float(high)

    def _bounds(self, points: Array) -> tuple[Array, Array]:
        if not self.densities.known.smooth:
            # One sample on an end may be a point mass, but it does not hide the density beside it.
            lone = np.isin(points, self._column.values[self._column.counts == 1])
            inside = np.clip(
                points, *(self.support + BESIDE * self._line.scale * np.array([1, -1]))
            )
            return self.masses(np.where(lone & (not self.resolution), inside, points), 0.0)
        if len(points) > MAX_EXACT_POINTS:
            raise DataError(
                f"bounds solves linear programs at each point, and {len(points):,} points are past "
                f"the limit of {MAX_EXACT_POINTS:,}. ConfidenceBandAmbiguity tabulates the band."
            )
        positions, back = np.unique(self._line.position(points), return_inverse=True)
        lower, upper = envelope(self.densities, positions, exact=True)
        return lower[back] / self._line.scale, upper[back] / self._line.scale

    @cached_property
    def _table(self) -> BandTable:
        return tabulate(self.densities)

    def masses(self, points: Array, log_weight: float) -> tuple[Array, Array]:
        rows, weight = self._table.rows(self._line.position(points)), np.exp(log_weight)
        lower, upper = (weight / self._line.scale * side[rows] for side in self._table[1:3])
        if self.point_masses.size and not self.resolution:
            on_a_mass = np.isin(points, self.point_masses)
            lower[on_a_mass], upper[on_a_mass] = 0.0, np.inf
        return lower, upper

    def grid(self, size: int) -> Array:
        known, step = self.densities.known, self._line.step
        if step and np.ptp(known.ends) / step < size + 0.5:
            return known.edges(known.grid(np.array(known.ends), size))
        cuts = grids.graded(self._line.position(self.samples), known.ends, size)
        if size >= SHARP_FROM:
            cuts = self._table.sharpened(cuts, step)
        return known.allowed(cuts, np.unique(np.r_[known.ends, known.flat.ravel()]))

    def split(self, edges: Array, counts: Array) -> Array:
        return self.densities.known.allowed(grids.subdivided(edges, counts), edges)

    def cells(self, edges: Array) -> grids.Cells:
        return self._column.cells(edges)

    def cell_masses(self, edges: Array) -> tuple[Array, Array]:
        return self._table.masses(edges)

    def plot(self, ax: Any = None, *, density: Any = None, axis: int | None = None) -> Any:
        """Draw the band.

        On a lattice the band is bars of probability, and `density` gives the true ones.
        """
        edges = self._table.nodes
        cells, (lower, upper) = self.cells(edges), self.cell_masses(edges)
        if not self.resolution:
            own = cells.widths == 0
            ax = super().plot(ax, density=density, axis=axis)
            return drawing.point_masses(ax, cells.points[own], lower[own], upper[own])
        shown = inputs.within(cells.points, self.window)
        each = (self.resolution / cells.widths)[shown]
        values, counts = self._column.values, self._column.counts / len(self.samples)
        truth = None if density is None else density(cells.points[shown])
        bars = cells.points[shown], cells.widths[shown], each * lower[shown], each * upper[shown]
        return drawing.lattice_band(ax, *bars, (values, counts), truth)

    def _details(self) -> list[str]:
        return [f"mode={self._mode_text}", f"{len(self.intervals)} intervals"]


def _family(group_size: int | None, seed: int, n: int, alpha: float) -> Family:
    if group_size is None:
        return multiscale_family(n, alpha, seed)
    return classic_family(n, group_size, alpha, seed)


def _densities(column: ColumnSummary, modes: tuple[float, float], cap: float) -> StepDensities:
    """Return the step densities that fit the column, the modes and the cap.

    A mode on a lattice stands for its whole step.
    """
    starts, ends = column.line.stretch(np.array(modes))
    low, high = np.clip([starts[0], ends[1]], *column.known.ends)
    return StepDensities(column.known, (float(low), float(high)), cap * column.line.scale)


def _checked_modes(mode: Any, support: Support) -> tuple[float, float]:
    if mode is None:
        return support
    ends = inputs.as_floats(mode, "mode", allow_infinite=np.ndim(mode) > 0).ravel()
    if ends.size not in (1, 2) or ends[0] > ends[-1]:
        raise DataError(f"mode must be a number, a pair (low, high) or None; got {shorten(mode)}.")
    if ends[0] < support[0] or ends[-1] > support[1]:
        raise DataError(
            f"mode={shorten(mode)} lies outside support={support}. "
            "Move it inside, or pass mode=None."
        )
    return float(ends[0]), float(ends[-1])
